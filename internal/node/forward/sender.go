//go:build linux

package forward

import (
	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// A frameSender writes frames to devices, as netdev.Sender does. Unit tests have one in memory.
type frameSender interface {
	Next(port fib.Port, ifindex, n int) []byte
	Flush()
	Close()
}

// An openSenderFunc returns a frameSender that reports the outcome of each frame.
type openSenderFunc func(report func(port fib.Port, frameLen int, sent bool)) (frameSender, error)

func openPacketSender(report func(fib.Port, int, bool)) (frameSender, error) {
	return netdev.OpenSender(report)
}

// A sender is a frameSender that counts. It adds up each run of frames on one
// port first, because the counters are shared between CPUs.
type sender struct {
	frameSender
	counters *counters
	port     fib.Port
	run      netdev.Traffic
}

func (e *Engine) newSender() (s *sender, err error) {
	s = &sender{counters: &e.counters}
	s.frameSender, err = e.openSender(s.count)
	return s, err
}

func (s *sender) count(port fib.Port, frameLen int, sent bool) {
	if !sent {
		s.counters.drops[fib.DropSendFailed].Add(1)
		return
	}
	if port != s.port {
		s.endRun()
	}
	s.port, s.run = port, s.run.Plus(netdev.Traffic{Packets: 1, Octets: uint64(frameLen - packet.EthernetLen)})
}

func (s *sender) endRun() {
	if s.run.Packets > 0 {
		s.counters.sent[s.port].add(s.run)
		s.run = netdev.Traffic{}
	}
}

// Flush sends the queued frames, and counts them.
func (s *sender) Flush() {
	s.frameSender.Flush()
	s.endRun()
}
