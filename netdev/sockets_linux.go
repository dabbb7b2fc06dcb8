package netdev

import (
	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// ReceiveBatch is the most frames that a Receiver hands over at once.
const ReceiveBatch = netdev.ReceiveBatch

// A Frame is a received Ethernet frame, with the work its sender left to a device.
type Frame netdev.Frame

// A Receiver reads frames in batches, from every device.
type Receiver struct{ inner *netdev.Receiver }

// OpenTap returns a Receiver that sees frames ahead of the tc hooks, on the devices that Watch names.
func OpenTap() (*Receiver, error) { return FullSize.OpenTap() }

// OpenTap is the function [OpenTap] at this size.
func (s Size) OpenTap() (*Receiver, error) {
	inner, err := netdev.Size(s).OpenTap()
	if err != nil {
		return nil, err
	}
	return &Receiver{inner}, nil
}

// OpenPunts returns the Receivers of what the kernel datapath leaves to user space.
func OpenPunts() ([]*Receiver, error) { return FullSize.OpenPunts() }

// OpenPunts is the function [OpenPunts] at this size.
func (s Size) OpenPunts() (all []*Receiver, err error) {
	inner, err := netdev.Size(s).OpenPunts()
	for _, r := range inner {
		all = append(all, &Receiver{r})
	}
	return all, err
}

// Watch names the devices in use, by index. Customer devices accept every multicast group meanwhile.
func (r *Receiver) Watch(core, customer []int) error { return r.inner.Watch(core, customer) }

// Run passes each batch of frames to handle until the Receiver is closed. The frames are handle's
// to change, and are overwritten once it returns.
func (r *Receiver) Run(handle func([]Frame)) {
	batch := make([]Frame, ReceiveBatch)
	r.inner.Run(func(frames []netdev.Frame) {
		for i, f := range frames {
			batch[i] = Frame(f)
		}
		handle(batch[:len(frames)])
	})
}

// Behind reports whether frames had to be left for the next batch. Only Run's handler may call it.
func (r *Receiver) Behind() bool { return r.inner.Behind() }

// Lost returns how many frames the socket had to discard.
func (r *Receiver) Lost() uint64 { return r.inner.Lost() }

// Close ends Run, and waits for it. No other method may be called afterwards.
func (r *Receiver) Close() { r.inner.Close() }

// A Sender writes frames in batches, to any device. It is for one goroutine.
type Sender struct {
	inner *netdev.Sender
}

// OpenSender returns a Sender that calls report with the fate of each frame, in the order of each device.
func OpenSender(report func(port fib.Port, frameLen int, sent bool)) (*Sender, error) {
	inner, err := netdev.OpenSender(report)
	if err != nil {
		return nil, err
	}
	return &Sender{inner}, nil
}

// Next queues a frame of n bytes for a device, which the caller fills in before it calls the Sender again.
func (s *Sender) Next(port fib.Port, ifindex, n int) []byte { return s.inner.Next(port, ifindex, n) }

// Flush sends the queued frames. It never waits for a device.
func (s *Sender) Flush() { s.inner.Flush() }

// Close discards the queued frames.
func (s *Sender) Close() { s.inner.Close() }
