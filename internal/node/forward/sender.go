//go:build linux

package forward

import (
	"sync"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// A frameSender writes frames to devices, as netdev.Sender does. Unit tests have one in memory.
type frameSender interface {
	Next(port fib.Port, ifindex, n int) []byte
	Flush()
	SendNow(ifindex int, frame []byte) error
	Close()
}

// An openSenderFunc returns a frameSender that reports the outcome of each frame, while it holds the guard.
type openSenderFunc func(report func(port fib.Port, frameLen int, sent bool), guard sync.Locker) (frameSender, error)

func openPacketSender(report func(fib.Port, int, bool), guard sync.Locker) (frameSender, error) {
	s, err := netdev.OpenSender(report)
	if err == nil {
		s.Guard = guard
	}
	return s, err
}

// A sender is a frameSender that counts what it sends. It adds up each run of frames on one port first, because
// the counters are shared between CPUs.
type sender struct {
	frameSender
	counters *counters
	port     fib.Port
	run      netdev.Traffic
}

func (e *Engine) newSender() (s *sender, err error) {
	s = &sender{counters: &e.counters}
	s.frameSender, err = e.openSender(s.count, s)
	return s, err
}

func (s *sender) count(port fib.Port, frameLen int, sent bool) {
	if !sent {
		s.counters.drops[fib.DropSendFailed].Add(1)
		s.counters.refused[port].Add(1)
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

// Lock and Unlock enclose the sending of frames and their counting, so that no marker comes between the two.
func (s *sender) Lock() { s.counters.sending.RLock() }

func (s *sender) Unlock() {
	s.endRun()
	s.counters.sending.RUnlock()
}
