//go:build linux

package forward

import (
	"net/netip"
	"sync"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// A policer holds each sender to a rate, by the same rule as policer.h in the kernel datapath.
type policer struct {
	mu sync.Mutex
	// paidUntil is when each sender's datagrams so far would have been sent at that rate.
	paidUntil map[policedSender]time.Time
}

type policedSender struct {
	ifindex int
	source  netip.Addr
}

// exceedsRate charges a datagram to its sender, unless the kernel datapath has. That does not see
// what one of the operator's filters accepts outright.
func (w *worker) exceedsRate(d packet.Datagram, in *activeInterface) bool {
	return in.SenderRate != 0 && (w.e.kernel == nil || in.HasFilters) &&
		!w.e.policer.admit(policedSender{in.Index, d.Flow().Source}, time.Duration(uint64(len(d))*8e9/in.SenderRate), w.now)
}

// admit takes a datagram that lasts for some time at its sender's rate.
func (p *policer) admit(s policedSender, lasts time.Duration, now time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	until, known := p.paidUntil[s]
	switch {
	case until.Sub(now) > netdev.SenderBurst:
		return false
	case p.paidUntil == nil:
		p.paidUntil = map[policedSender]time.Time{}
	case !known && len(p.paidUntil) >= netdev.MaxPolicedSenders:
		for other := range p.paidUntil { // at random, which costs no more than one extra burst
			delete(p.paidUntil, other)
			break
		}
	}
	if until.Before(now) {
		until = now
	}
	p.paidUntil[s] = until.Add(lasts)
	return true
}
