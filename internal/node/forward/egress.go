//go:build linux

package forward

import (
	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// decapsulate sends a decision's copies that have no MRH, and delivers the packet if that says
// so. It may change the payload, so the copies with an MRH must have been sent.
func (w *worker) decapsulate(m *packet.MRH, d fib.Decision) {
	parts := packetParts{outer: m.Outer, nextHeader: m.Header[0], payload: payload{bytes: m.Payload}}
	parts.outer.HopLimit--
	if parts.nextHeader == packet.ProtoFragment {
		whole, done := w.e.fragments.add(m, w.now, &w.e.counters)
		if !done {
			return
		}
		parts.nextHeader, parts.payload.bytes, parts.mayFragment = whole.nextHeader, whole.payload, true
		parts.outer.SetECN(whole.ecn)
	}
	datagram, refusal := deliverable(parts.payload.bytes, parts.nextHeader)
	if refusal == fib.NoDrop && !datagram.DecapsulateECN(parts.outer.ECN()) {
		refusal = fib.DropCongestion
	}

	for _, c := range d.Copies {
		switch {
		case len(c.Header) > 0:
		case refusal != fib.NoDrop:
			w.drop(refusal)
		default:
			w.relay(c, m, &parts)
		}
	}
	if d.Deliver && datagram != nil {
		sighting := netdev.SightingOf(datagram, datagram.Flow(), netdev.FromCore(parts.outer.Source, parts.outer.HopLimit), w.now)
		if !w.e.loops.MayDeliver(sighting) {
			w.dropLooped(datagram, "the core", "it has entered the domain twice: two nodes on one LAN do not hear each other, or another router joins two LANs")
			return
		}
		w.e.meter.count(netdev.FlowEnd{Flow: datagram.Flow(), Egress: true}, len(datagram), cutting{})
	}
	switch {
	case !d.Deliver:
	case refusal == fib.DropCongestion && len(w.outgoing(datagram)) > 0: // each copy counts, as in the kernel
		w.e.counters.drops[refusal].Add(uint64(len(w.outgoing(datagram))))
	case datagram == nil:
		w.drop(refusal)
	case !w.deliver(datagram, 0):
		w.drop(fib.DropNoReceiver)
	}
}

// deliverable returns a payload if it is a multicast datagram fit to leave the domain, or else
// why not. A forged header must not get unicast or link-local traffic onto a customer's link.
func deliverable(payload []byte, protocol uint8) (packet.Datagram, fib.Drop) {
	d, ok := packet.ParseDatagram(payload, protocol)
	if !ok || len(d) != len(payload) {
		return nil, fib.DropMalformedPacket
	}
	if flow := d.Flow(); !packet.RoutableGroup(flow.Group) || !packet.RoutableSource(flow.Source) {
		return nil, fib.DropNotRoutable
	}
	return d, fib.NoDrop
}

func decapsulates(d fib.Decision) bool {
	for _, c := range d.Copies {
		if len(c.Header) == 0 {
			return true
		}
	}
	return d.Deliver
}
