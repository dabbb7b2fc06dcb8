package membership

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// An Interface is an Ethernet device to advertise on, and its membership settings.
type Interface struct {
	Device
	Membership config.Membership
}

// An Advertiser tells snooping switches which of their ports lead to this router, so that
// they send it every stream and every report. One serves all of a node's interfaces, each
// of which costs only two timers. It is safe for concurrent use.
type Advertiser struct {
	log                   hclog.Logger
	warnReceive, warnSend rate.Sometimes
	reading               sync.WaitGroup

	mu      sync.Mutex
	socket  discoverySocket // nil until there is an interface
	senders map[senderKey]*sender
}

type senderKey struct {
	ifindex int
	ipv4    bool
}

// A sender repeats one advertisement.
type sender struct {
	advertisement
	ifindex, port int
	up            bool
	schedule      advertisementSchedule
	timer         *time.Timer
}

// NewAdvertiser returns an Advertiser with no interfaces.
func NewAdvertiser(log hclog.Logger) *Advertiser {
	return &Advertiser{log: log, warnReceive: rate.Sometimes{Interval: time.Minute}, warnSend: rate.Sometimes{Interval: time.Minute}}
}

// Update replaces the interfaces. Before it returns, it advertises on those that are new,
// have come up or have changed, and sends a termination on those that are left out. It
// needs CAP_NET_RAW in the devices' network namespace, which must be the calling thread's.
func (a *Advertiser) Update(interfaces []Interface) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.socket == nil && len(interfaces) > 0 {
		socket, err := openDiscoverySocket()
		if err != nil {
			return fmt.Errorf("multicast router discovery: %w", err)
		}
		a.socket = socket
		for _, file := range socket {
			a.reading.Go(func() { a.read(file) })
		}
	}
	old := a.senders
	a.senders = map[senderKey]*sender{}
	for _, in := range interfaces {
		for _, ad := range advertisementsOf(in.Membership, in.Device) {
			key := senderKey{in.Index, ad.from.Is4()}
			s := old[key]
			if s == nil {
				s = a.newSender(in.Index)
			}
			delete(old, key)
			a.senders[key] = s
			if s.advertisement != ad || s.up != in.Up || s.port != in.Port {
				s.advertisement, s.up, s.port = ad, in.Up, in.Port
				s.schedule.restart(time.Now())
				a.advance(s)
			}
		}
	}
	for _, s := range old {
		if s.up {
			a.send(s.ifindex, s.termination)
		}
		s.stop()
	}
	return nil
}

// Repeat advertises on a device at once, unless it has just done so too often.
func (a *Advertiser) Repeat(ifindex int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, ipv4 := range []bool{true, false} {
		if s := a.senders[senderKey{ifindex, ipv4}]; s != nil {
			s.schedule.restart(time.Now())
			a.advance(s)
		}
	}
}

// Close stops advertising and sends no termination, so switches go on sending streams until
// their timers run out. To end that at once, first Update to no interfaces.
func (a *Advertiser) Close() {
	a.mu.Lock()
	for _, s := range a.senders {
		s.stop()
	}
	socket := a.socket
	a.senders, a.socket = nil, nil
	a.mu.Unlock()
	if socket != nil {
		socket.close()
	}
	a.reading.Wait()
}

func (a *Advertiser) newSender(ifindex int) *sender {
	s := &sender{ifindex: ifindex, schedule: newAdvertisementSchedule()}
	s.timer = time.AfterFunc(advertisementInterval, func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.advance(s)
	})
	return s
}

// stop also disarms a timer that has fired and is waiting for the lock.
func (s *sender) stop() {
	s.up = false
	s.timer.Stop()
}

// advance sends the advertisement if it is due, and sets the timer. The caller holds mu.
func (a *Advertiser) advance(s *sender) {
	if !s.up {
		return
	}
	if s.schedule.advance(time.Now()) {
		a.send(s.ifindex, s.frame)
	}
	s.timer.Reset(time.Until(s.schedule.next))
}

func (a *Advertiser) send(ifindex int, build func() ([]byte, error)) {
	frame, err := build()
	if err == nil {
		err = a.socket.write(ifindex, frame)
	}
	if err != nil {
		a.warnSend.Do(func() { a.log.Warn("cannot send to snooping switches", "device", ifindex, "error", err) })
	}
}

// read answers what arrives on one of the socket's files, until that is closed.
func (a *Advertiser) read(file *os.File) {
	buffer := make([]byte, maxFrame)
	for {
		n, ifindex, err := readFrom(file, buffer)
		if errors.Is(err, os.ErrClosed) {
			return
		} else if err != nil {
			a.warnReceive.Do(func() { a.log.Warn("cannot receive from snooping switches", "error", err) })
			time.Sleep(time.Second)
			continue
		}
		// A malformed message is counted by the interface's Querier, which gets it too.
		if m, err := parse(buffer[:n]); err == nil && m.wantsAdvertisement() {
			a.answer(senderKey{ifindex, m.from.Is4()})
		}
	}
}

func (a *Advertiser) answer(key senderKey) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if s := a.senders[key]; s != nil {
		s.schedule.solicit(time.Now())
		a.advance(s)
	}
}
