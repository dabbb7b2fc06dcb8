package session

import (
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/session/sessionv1"
)

// sentFrames passes on what a link sends.
type sentFrames struct {
	frames
	sent chan *sessionv1.Frame
}

func (f sentFrames) Send(frame *sessionv1.Frame) error {
	f.sent <- frame
	return nil
}

// oneMessage is a Stream that has a message from the start.
type oneMessage struct {
	Stream
	message []byte
}

func (s *oneMessage) Next() (message []byte) {
	message, s.message = s.message, nil
	return message
}

func TestNoMessageGoesWithTheFirstHello(t *testing.T) {
	f := sentFrames{sent: make(chan *sessionv1.Frame, 2)}
	l := newLink(nil, f, hello{})
	l.announce(&sessionv1.Hello{Name: "a"})
	l.setStream(&oneMessage{message: []byte("summary")})
	defer close(l.ended)
	go func() { _ = l.write() }()
	if first := <-f.sent; first.GetHello().GetName() != "a" || first.Message != nil {
		t.Fatalf("the first frame is %v", first)
	}
	expect.Equal(t, string((<-f.sent).Message), "summary")
}
