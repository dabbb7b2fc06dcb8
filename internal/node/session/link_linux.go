package session

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/node/session/sessionv1"
)

// A sender stops once a window of its messages is unprocessed. The receiver can therefore always read on,
// and heartbeats pass however slow its Stream is. A message counts as at least minCost, which bounds their number.
const (
	window  = 256 << 10
	minCost = 1 << 10
)

var (
	errClosed  = errors.New("the connection was closed")
	errGoodbye = errors.New("the neighbor ended the session")
)

func cost(message []byte) uint64 { return uint64(max(len(message), minCost)) }

// frames is either end of the gRPC stream.
type frames interface {
	Send(*sessionv1.Frame) error
	Recv() (*sessionv1.Frame, error)
}

// A link is one connection of a session, and carries one Stream.
type link struct {
	*conn
	frames frames

	// The Manager's loop owns these.
	hello    hello
	doubted  bool      // a hello suggests that the far end no longer has this connection
	graceEnd time.Time // set while its key is no longer in the key file

	wakeups      chan struct{}
	heartbeatDue atomic.Bool
	newHello     atomic.Pointer[sessionv1.Hello]
	inbox        chan []byte
	// processed is the total cost of the messages that this end has processed. acknowledged is the same for the
	// far end.
	processed, acknowledged atomic.Uint64

	// ended is closed by the loop, after it has set saysGoodbye. finished is closed once nothing more can be read.
	ended, finished chan struct{}
	saysGoodbye     bool

	streamMu sync.Mutex // held while Next runs
	stream   Stream
}

func newLink(c *conn, f frames, h hello) *link {
	return &link{
		conn: c, frames: f, hello: h, wakeups: make(chan struct{}, 1), inbox: make(chan []byte, window/minCost),
		ended: make(chan struct{}), finished: make(chan struct{}),
	}
}

// conflicts reports whether a node heard on d from source cannot be this link's far end, and so is a clone of
// it, or on a parallel link.
func (l *link) conflicts(d *device, source netip.Addr) bool {
	return l.device != d || l.remote != source && l.remote.IsLinkLocalUnicast() && source.IsLinkLocalUnicast()
}

func (l *link) wake() { signal(l.wakeups) }

func (l *link) heartbeat() {
	l.heartbeatDue.Store(true)
	l.wake()
}

func (l *link) announce(h *sessionv1.Hello) {
	l.newHello.Store(h)
	l.heartbeat()
}

// end stops the Stream. The connection stays open for a while, so that the far end can close it once it has the
// goodbye or the new connection.
func (l *link) end(goodbye bool) {
	l.saysGoodbye = goodbye
	close(l.ended)
	time.AfterFunc(handshakeTime, func() { _ = l.Close() })
}

// read receives frames until it cannot, and returns why.
func (l *link) read(update func(hello)) error {
	for received := uint64(0); ; {
		f, err := l.frames.Recv()
		if err != nil {
			return errClosed
		}
		if f.Goodbye {
			return errGoodbye
		}
		if h, ok := checkHello(f.Hello); ok {
			update(h)
		}
		if l.acknowledged.Swap(f.Processed) != f.Processed {
			l.wake()
		}
		if f.Message == nil {
			continue
		}
		if received-l.processed.Load() >= window || len(f.Message) > MaxMessage {
			return errors.New("the neighbor sent more than it may")
		}
		received += cost(f.Message)
		l.inbox <- f.Message // the window leaves room
	}
}

func (l *link) write() error {
	// The first frame has no message, since a caller reads only the hello in it.
	if l.frames.Send(&sessionv1.Frame{Hello: l.newHello.Swap(nil)}) != nil {
		return nil // read fails too
	}
	for sent := uint64(0); ; {
		select {
		case <-l.ended:
			if l.saysGoodbye {
				_ = l.frames.Send(&sessionv1.Frame{Goodbye: true})
			}
			return nil
		case <-l.wakeups:
		}
		due := l.heartbeatDue.Swap(false)
		var message []byte
		if sent-l.acknowledged.Load() < window {
			message = l.next()
		}
		if len(message) > MaxMessage {
			return fmt.Errorf("a message of %d bytes is too long to send", len(message))
		}
		if message != nil {
			sent += cost(message)
			l.wake()
		} else if !due {
			continue
		}
		if l.frames.Send(&sessionv1.Frame{Hello: l.newHello.Swap(nil), Message: message, Processed: l.processed.Load()}) != nil {
			return nil // read fails too, after any goodbye that is still to be read
		}
	}
}

func (l *link) next() []byte {
	l.streamMu.Lock()
	defer l.streamMu.Unlock()
	if l.stream == nil {
		return nil
	}
	return l.stream.Next()
}

func (l *link) setStream(s Stream) {
	l.streamMu.Lock()
	defer l.streamMu.Unlock()
	l.stream = s
	l.wake()
}

// deliver runs a Stream until the link ends or the Stream fails, and closes it.
func (l *link) deliver(s Stream) error {
	l.setStream(s)
	defer s.Close()
	defer l.setStream(nil)
	for reported := uint64(0); ; {
		select {
		case <-l.ended:
			return nil
		case message := <-l.inbox:
			if err := s.Receive(message); err != nil {
				return err
			}
			if total := l.processed.Add(cost(message)); total-reported >= window/2 {
				reported = total
				l.heartbeat()
			}
		}
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
