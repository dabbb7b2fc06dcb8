//go:build linux

package forward

import (
	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/packet"
	"github.com/mrh-nos/mrh-nos/netdev"
)

// fromCore handles a frame from a core interface: the transit and egress roles.
func (w *worker) fromCore(f *netdev.Frame) {
	ip, protocol := packet.Unframe(f.Data)
	routingType, isMRH := packet.FindMRH(ip, &w.view.isMRH)
	if protocol != packet.ProtoIPv6 || !isMRH {
		return
	}
	if to := packet.Destination(ip); !w.view.local[to] && !to.IsLinkLocalUnicast() {
		return // to this machine it is plain unicast
	}
	w.e.counters.packets.Add(1)
	w.e.counters.schemes[routingType].packets.Add(1)

	m, ok := packet.ParseMRH(ip)
	size := packet.IPv6Len + len(m.Header) + len(m.Payload)
	if !ok || m.Header[2] != routingType || f.SegmentSize != 0 || !finishChecksum(f, packet.EthernetLen+size) {
		w.drop(fib.DropMalformedPacket)
		return
	}
	s := w.view.schemes[routingType]
	if s.Decide == nil {
		w.drop(fib.DropSchemeDisabled)
		return
	}
	d, cached := w.cached(s, m.Header)
	if !cached {
		w.e.counters.misses.Add(1)
		if !s.queue.push(ip[:size]) {
			w.drop(fib.DropMissQueueFull)
		}
		return
	}
	w.e.counters.hits.Add(1)
	w.hits++
	w.offer(&m, d)
	w.replicate(&m, d)
}

// offer hands the kernel a header that has been seen before. Headers that come
// only once never cost it a system call or an entry.
func (w *worker) offer(m *packet.MRH, d fib.Decision) {
	switch {
	case w.e.kernel == nil || m.Header[0] == packet.ProtoNone:
	case netdev.Fits(m.Header, d.Copies):
		w.e.kernel.Offer(m.Header, d)
	default:
		w.beyondKernel()
	}
}

// replicate carries out a decision.
func (w *worker) replicate(m *packet.MRH, d fib.Decision) {
	if d.Drop != fib.NoDrop {
		w.drop(d.Drop)
		return
	}
	if d.Unreachable > 0 {
		w.e.counters.drops[fib.DropNoNIFTEntry].Add(uint64(d.Unreachable))
	}
	probe := m.Header[0] == packet.ProtoNone
	if probe && !w.e.probes.record(m.Payload, d.Deliver) {
		w.drop(fib.DropMalformedPacket)
		return
	}

	load := cargo{outer: m.Outer, nextHeader: m.Header[0], payload: m.Payload}
	load.outer.HopLimit--
	for _, c := range d.Copies {
		switch {
		case len(c.Header) == 0 && (probe || !w.mayLeave(m)):
		case m.Outer.HopLimit <= 1 && w.view.port(c.Port).Encapsulation != fib.EncapBare:
			w.drop(fib.DropHopLimitExceeded)
		default:
			w.send(c, &load)
		}
	}
	if !d.Deliver || probe || !w.mayLeave(m) {
		return
	}
	if !w.deliver(m.Payload, 0) {
		w.drop(fib.DropNoReceiver)
	} else if w.e.kernel != nil && len(w.receivers(m.Payload)) > netdev.MaxReceivers {
		w.beyondKernel()
	}
}

// mayLeave reports whether a payload is a multicast datagram fit to leave the
// domain, and counts a drop if not. A forged header must not get unicast or
// link-local traffic onto a customer's link.
func (w *worker) mayLeave(m *packet.MRH) bool {
	d, ok := packet.ParseDatagram(m.Payload, m.Header[0])
	if !ok || len(d) != len(m.Payload) {
		w.drop(fib.DropMalformedPacket)
		return false
	}
	if flow := d.Flow(); !packet.RoutableGroup(flow.Group) || !packet.RoutableSource(flow.Source) {
		w.drop(fib.DropNotRoutable)
		return false
	}
	return true
}
