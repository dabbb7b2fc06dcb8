//go:build linux

package forward

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// icmpPort is where ICMP errors are counted.
const icmpPort = fib.Port(netdev.MaxPorts)

// counters holds what user space counts. Reading adds the kernel's share.
type counters struct {
	packets, beyondKernel, fragmented atomic.Uint64
	hits, misses                      atomic.Uint64
	drops                             [256]atomic.Uint64
	schemes                           [256]struct{ packets, decisions atomic.Uint64 }
	sent                              [icmpPort + 1]traffic
	refused                           [icmpPort + 1]atomic.Uint64 // by the port's device
	// sending is read-held while frames have been sent and not yet counted.
	sending sync.RWMutex
	// customerPorts is how many have ever been in use.
	customerPorts atomic.Int32
}

type traffic struct{ packets, octets atomic.Uint64 }

func (t *traffic) add(more netdev.Traffic) {
	t.packets.Add(more.Packets)
	t.octets.Add(more.Octets)
}

func (t *traffic) read() netdev.Traffic {
	return netdev.Traffic{Packets: t.packets.Load(), Octets: t.octets.Load()}
}

// Stats is the node-wide counters. The YANG model describes each.
type Stats struct {
	KernelPackets, SocketPackets, BeyondKernelLimits uint64
	Delivered, Fragmented, PacketTooBigSent          uint64
	CacheHits, CacheMisses, Unlisted                 uint64
	CacheEntries, KernelCacheEntries                 int
	Drops                                            map[fib.Drop]uint64
	// These are by routing type.
	SchemePackets, SchemeDecisions [256]uint64
}

// Stats reads the counters of both datapaths.
func (e *Engine) Stats() (*Stats, error) {
	var kernel netdev.Totals
	if e.kernel != nil {
		var err error
		if kernel, err = e.kernel.Totals(); err != nil {
			return nil, err
		}
	}
	c := &e.counters
	e.fragments.expire(time.Now(), c)
	s := &Stats{
		KernelPackets: kernel.Packets, SocketPackets: c.packets.Load(), BeyondKernelLimits: c.beyondKernel.Load(),
		Fragmented: c.fragmented.Load(), PacketTooBigSent: c.sent[icmpPort].packets.Load(),
		CacheHits: c.hits.Load(), CacheMisses: c.misses.Load(), KernelCacheEntries: kernel.Decisions,
		Unlisted: kernel.Unlisted + e.meter.unlisted.Load(), Drops: map[fib.Drop]uint64{},
	}
	for _, d := range fib.Drops() {
		s.Drops[d] = c.drops[d].Load() + kernel.Drops[d]
	}
	for _, r := range e.readers {
		s.Drops[fib.DropReceiveOverflow] += r.Lost()
	}
	for t, scheme := range e.currentView().schemes {
		s.CacheHits += kernel.Hits[t]
		s.SchemePackets[t] = kernel.Hits[t] + kernel.Decided[t] + c.schemes[t].packets.Load()
		s.SchemeDecisions[t] = c.schemes[t].decisions.Load()
		if scheme != nil {
			s.CacheEntries += scheme.cache.Len()
		}
	}
	for i := range fib.Port(c.customerPorts.Load()) {
		sent, err := e.Sent(fib.Port(fib.MaxPorts) + i)
		if err != nil {
			return nil, err
		}
		s.Delivered += sent.Packets
	}
	return s, nil
}

func (e *Engine) currentView() *view {
	e.mu.RLock()
	defer e.mu.RUnlock()
	return e.view
}

// Sent returns the copies sent on a port.
func (e *Engine) Sent(port fib.Port) (netdev.Traffic, error) {
	sent := e.counters.sent[port].read()
	if e.kernel == nil {
		return sent, nil
	}
	kernel, err := e.kernel.Sent(port)
	return sent.Plus(kernel), err
}

// Entered returns the datagrams that entered a range's tree.
func (e *Engine) Entered(r fib.Range) netdev.Traffic {
	var entered netdev.Traffic
	e.mu.RLock()
	if t := e.trees.Get(r); t != nil {
		entered = t.entered.read()
	}
	e.mu.RUnlock()
	if e.kernel != nil {
		entered = entered.Plus(e.kernel.EnteredRange(r))
	}
	return entered
}

// PayloadMTU returns the largest datagram that fits a tree on today's links.
func (e *Engine) PayloadMTU(t *Tree) int { return e.currentView().payloadMTU(t) }
