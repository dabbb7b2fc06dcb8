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

// exceedsRate charges a datagram to its sender, and reports whether that is over its rate. The kernel datapath
// does this itself, except that it misses the datagrams that an operator's tc filter accepts outright.
func (w *worker) exceedsRate(d packet.Datagram, in *activeInterface) bool {
	return in.SenderRate != 0 && (w.e.kernel == nil || in.HasFilters) &&
		!w.e.policer.admit(policedSender{in.Index, d.Flow().Source}, time.Duration(uint64(len(d))*8e9/in.SenderRate), w.now)
}

// admit reports whether a sender may send a datagram now. lasts is the time that the datagram takes at the
// sender's rate.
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
		for other := range p.paidUntil { // forget a random sender, which gains at most one extra burst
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
