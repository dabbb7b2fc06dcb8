//go:build linux

package forward

import (
	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// A run is consecutive packets of one scheme. They are looked up, queued and counted
// together, because each of those steps touches memory that is shared between CPUs.
type run struct {
	routingType    uint8
	arrived        int // including those that were dropped
	packets        []packet.MRH
	headers, whole [][]byte
	segments       []byte // holds the packets that were cut from merged frames
}

// maxSegmentBytes ends a run early, since a frame of tiny segments grows many times over when cut.
const maxSegmentBytes = 128 << 10

// fromCore handles a frame from a core interface: the transit and egress roles.
// The frame must stay as it is until endRun.
func (w *worker) fromCore(f *netdev.Frame) {
	ip, protocol := packet.Unframe(f.Data)
	routingType, isMRH := packet.FindMRH(ip, &w.view.isMRH)
	if protocol != packet.ProtoIPv6 {
		return
	}
	if !isMRH {
		w.takeMarker(f, ip)
		return
	}
	if !w.view.isLocal(packet.Destination(ip)) {
		return // the host stack routes it as unicast
	}
	if routingType != w.run.routingType {
		w.endRun()
	}
	w.run.routingType = routingType
	w.countReceived(f)

	m, ok := packet.ParseMRH(ip)
	size := packet.IPv6Len + len(m.Header) + len(m.Payload)
	switch {
	case !ok || m.Header[2] != routingType || !isMerged(f) && !finishChecksum(f, packet.EthernetLen+size):
		w.refuse(fib.DropMalformedPacket)
	case w.view.schemes[routingType].Decide == nil:
		w.refuse(fib.DropSchemeDisabled)
	default:
		if f.Ifindex != 0 { // it has not just been unwrapped
			w.noteHandled(func() netdev.Stream { return w.e.kernel.HeaderStream(m.Header) })
		}
		if isMerged(f) {
			w.split(f, ip, &m)
		} else {
			w.run.add(&m, ip[:size])
		}
	}
}

func (t *run) add(m *packet.MRH, ip []byte) {
	t.arrived++
	t.packets, t.headers, t.whole = append(t.packets, *m), append(t.headers, m.DecisionKey()), append(t.whole, ip)
}

// refuse drops a packet that would have joined the run.
func (w *worker) refuse(reason fib.Drop) {
	w.run.arrived++
	w.drop(reason)
}

// split adds to the run the packets that receive offload merged into one frame. Offload merges only packets
// whose outer headers and MRH are equal.
func (w *worker) split(f *netdev.Frame, ip []byte, m *packet.MRH) {
	next, payload, size := m.Header[0], m.Payload, 0
	if own, wrapped := m.Unwrap(); wrapped {
		next, payload = own.Header[0], own.Payload
	}
	headerEnd := packet.IPv6Len + len(m.Header)
	head := ip[:headerEnd+len(m.Payload)-len(payload)]
	d, ok := packet.ParseDatagram(payload, next)
	if ok && len(d) == len(payload) {
		size = segmentSize(f, d, packet.EthernetLen+len(head))
	}
	if size == 0 {
		w.refuse(fib.DropMalformedPacket)
		return
	}
	t, isFirst := &w.run, true
	for segment := range d.Segments(size, scratch(&w.segment)) {
		if !isFirst {
			w.countReceived(f)
		}
		isFirst = false
		w.beyondKernel()
		if len(t.segments) >= maxSegmentBytes {
			w.endRun()
		}
		start := len(t.segments)
		t.segments = append(append(t.segments, head...), segment...)
		one := t.segments[start:]
		m.Outer.Put(one, packet.ProtoRouting, [16]byte(head[24:]))
		t.add(&packet.MRH{Outer: m.Outer, Header: one[packet.IPv6Len:headerEnd], Payload: one[headerEnd:]}, one)
	}
}

// endRun forwards the run's cached packets, and queues the others.
func (w *worker) endRun() {
	t, c := &w.run, &w.e.counters
	if t.arrived == 0 {
		return
	}
	c.packets.Add(uint64(t.arrived))
	c.schemes[t.routingType].packets.Add(uint64(t.arrived))
	s, misses := w.view.schemes[t.routingType], t.whole[:0]
	w.entries = s.cache.GetAll(t.headers, w.entries)
	pushed, done := s.queue.pushed.Load(), s.queue.done.Load()
	for i, entry := range w.entries {
		m := &t.packets[i]
		d, cached := entry.Decision(w.copies)
		if cached {
			w.copies = d.Copies
		}
		if (!cached || done < pushed) && w.mustQueue(t.headers[i], cached, done, pushed+uint64(len(misses))+1) {
			misses = append(misses, t.whole[i])
			continue
		}
		w.offer(m, d)
		w.replicate(m, d)
	}
	hits := len(t.packets) - len(misses)
	c.hits.Add(uint64(hits))
	w.hits += hits
	if len(misses) > 0 {
		c.misses.Add(uint64(len(misses)))
		refused, waiting := s.queue.push(misses)
		c.drops[fib.DropMissQueueFull].Add(uint64(refused))
		w.resolverBehind = w.resolverBehind || waiting > backloggedBatches
	}
	t.arrived, t.packets, t.headers, t.whole = 0, t.packets[:0], t.headers[:0], t.whole[:0]
	t.segments = t.segments[:0]
}

// mustQueue reports whether a packet goes to the miss queue, and if so notes its position there.
func (w *worker) mustQueue(header []byte, cached bool, done, position uint64) bool {
	if w.misses == nil {
		w.misses = new(recentMisses)
	}
	last, hash := w.misses.slot(header)
	switch {
	case !cached:
		*last = recentMiss{hash: hash, position: position}
	case last.hash != hash || last.position <= done:
		return false
	case last.until.IsZero():
		last.position, last.until = position, w.now.Add(maxFollowTime)
	case w.now.Before(last.until):
		last.position = position
	default:
		return false
	}
	return true
}

// offer passes the kernel the decision for a header that has come again, once none of its packets waits
// for the plugin. A header that comes only once thus never takes up a kernel entry.
func (w *worker) offer(m *packet.MRH, d fib.Decision) {
	switch {
	case w.e.kernel == nil || m.Header[0] == packet.ProtoNone:
	case m.Header[0] == packet.ProtoRouting && !isPath(d):
	case m.Header[0] == packet.ProtoFragment && decapsulates(d):
		w.beyondKernel() // the kernel datapath does not reassemble
	case netdev.Fits(m.Header, d.Copies):
		w.e.kernel.Offer(m.Header, d)
	default:
		w.beyondKernel()
	}
}

// replicate sends the copies of a decision, and delivers the packet if that says so.
func (w *worker) replicate(m *packet.MRH, d fib.Decision) {
	if m.Header[0] != packet.ProtoRouting || !d.Deliver { // at the end of a backup path, it is noted later, once unwrapped
		w.noteReplicated(m)
	}
	if d.Drop != fib.NoDrop {
		w.drop(d.Drop)
		return
	}
	wrapped := m.Header[0] == packet.ProtoRouting
	if wrapped && !isPath(d) {
		w.drop(fib.DropMalformedPacket)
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

	parts := packetParts{outer: m.Outer, nextHeader: m.Header[0], payload: payload{bytes: m.Payload}}
	parts.outer.HopLimit--
	for _, c := range d.Copies {
		if len(c.Header) > 0 {
			w.relay(c, m, &parts)
		}
	}
	if wrapped && d.Deliver {
		w.unwrap(m)
	} else if !probe && decapsulates(d) {
		w.decapsulate(m, d)
	}
}

// relay sends one copy of a packet from the core, if its hop limit allows.
func (w *worker) relay(c fib.Copy, m *packet.MRH, parts *packetParts) {
	if m.Outer.HopLimit <= 1 && w.view.port(c.Port).Encapsulation != fib.EncapBare {
		w.drop(fib.DropHopLimitExceeded)
	} else {
		w.send(c, parts)
	}
}
