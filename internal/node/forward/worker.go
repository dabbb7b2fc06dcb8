//go:build linux

package forward

import (
	"sync/atomic"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
)

// behindAfter is how many full batches in a row mean that a worker is not keeping up.
const behindAfter = 2

// A worker holds what one goroutine needs to forward packets.
type worker struct {
	e   *Engine
	out output
	// These two are valid from begin to end.
	view *view
	now  time.Time
	// reader is nil unless the worker reads a socket. busySince is then zero between batches.
	reader    *netdev.Receiver
	busySince atomic.Int64
	// punted has the stream of each punted frame that is handled, but not yet reported to the kernel.
	punted []netdev.Stream
	// Scratch space, allocated when first needed.
	segment, fragment []byte
	copies            []fib.Copy
	entries           []fib.Entry
	run               run
	misses            *recentMisses
	unwrapped         [][]byte
	lastUpstream      lastUpstream
	// resolverBehind is set if this batch found many packets waiting for a plugin.
	resolverBehind bool
	// full counts the full batches in a row, and hits this batch's cached packets.
	full, hits int
}

func (e *Engine) newWorker() (*worker, error) {
	out, err := e.newSender()
	if err != nil {
		return nil, err
	}
	return &worker{e: e, out: output{sender: out}}, nil
}

func (w *worker) close() { w.out.sender.Close() }

// begin starts a batch, under the current view.
func (w *worker) begin() {
	w.e.mu.RLock()
	w.view, w.now = w.e.view, time.Now()
}

// end sends the batch's copies and lets the view be replaced.
func (w *worker) end() {
	w.flush()
	w.e.mu.RUnlock()
}

func (w *worker) flush() {
	w.forwardUnwrapped()
	w.out.flush(w.full == 0)
	w.view = nil
}

// exclusively runs a batch that does not come from a socket. All earlier copies have been sent by
// then, and no other packet is forwarded meanwhile.
func (e *Engine) exclusively(batch func(*worker)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.sendQueue != nil {
		e.sendQueue.drain()
	}
	w := e.injector
	if w == nil { // the Engine did not open
		return
	}
	w.view, w.now = e.view, time.Now()
	batch(w)
	w.flush()
}

// read forwards the frames of the worker's socket until that is closed.
func (w *worker) read() {
	w.reader.Run(func(frames []netdev.Frame) {
		w.busySince.Store(int64(time.Since(startTime)))
		w.receive(frames)
		w.busySince.Store(0)
		w.reportHandled()
		// During a storm of new headers, waking for every few packets would take the CPU that the
		// resolver needs.
		if w.resolverBehind && !w.reader.Behind() {
			time.Sleep(time.Millisecond)
		}
	})
}

// noteHandled records a frame that the kernel may have punted for want of a decision, for reportHandled. See
// netdev.Kernel.Handled.
func (w *worker) noteHandled(stream func() netdev.Stream) {
	if w.reader != nil && w.e.kernel != nil && w.e.kernel.HasBacklog() {
		w.punted = append(w.punted, stream())
	}
}

// noteReplicated does the same by flow label for a packet from the core. The kernel may be punting the flow's
// later packets only to keep them behind this one.
func (w *worker) noteReplicated(m *packet.MRH) {
	if w.e.kernel != nil && w.e.kernel.HasBacklog() {
		w.punted = append(w.punted, netdev.LabelStream(m.Outer.FlowLabel()))
	}
}

// reportHandled lets the kernel take over the streams whose copies have all been sent.
func (w *worker) reportHandled() {
	const mostUnreported = 4096
	if q := w.out.sendQueue; q != nil && len(w.punted) > 0 {
		if w.reader.Behind() && len(w.punted) < mostUnreported {
			return
		}
		q.drain()
	}
	for _, stream := range w.punted {
		w.e.kernel.Handled(stream)
	}
	w.punted = w.punted[:0]
}

func (w *worker) receive(frames []netdev.Frame) {
	w.chooseSendPath(len(frames))
	w.begin()
	for i := range frames {
		switch in := w.view.interfaces[frames[i].Ifindex]; {
		case in == nil:
		case in.Customer && w.e.kernel != nil && netdev.MAC(frames[i].Data) == netdev.MAC{}:
			w.fromKernel(&frames[i], in)
		case in.Customer:
			w.fromCustomer(&frames[i], in)
		default:
			w.fromCore(&frames[i])
		}
	}
	w.endRun()
	w.end()
	if (w.full >= behindAfter || w.out.sendQueue != nil) && w.hits > 0 {
		w.e.behind.Store(true)
	}
}

// chooseSendPath hands copies to the send workers while the receive ring is filling. It sends
// directly again only once their queue is empty, to keep order.
func (w *worker) chooseSendPath(frames int) {
	w.hits, w.resolverBehind = 0, false
	if w.full++; frames < netdev.ReceiveBatch {
		w.full = 0
	}
	if w.full >= behindAfter {
		w.out.sendQueue = w.e.sendQueue
	} else if w.out.sendQueue != nil && w.out.sendQueue.isEmpty() {
		w.out.sendQueue = nil
	}
}

func (w *worker) drop(reason fib.Drop) { w.e.counters.drops[reason].Add(1) }

// beyondKernel notes a packet that the kernel datapath cannot take on.
func (w *worker) beyondKernel() {
	if w.e.kernel != nil {
		w.e.counters.beyondKernel.Add(1)
	}
}

// finishChecksum fills in a checksum that the sender left to its device. It
// covers the frame up to end.
func finishChecksum(f *netdev.Frame, end int) bool {
	return f.ChecksumStart == 0 || f.ChecksumStart < end && packet.FinishChecksum(f.Data[f.ChecksumStart:end], f.ChecksumOffset)
}

// isMerged reports whether a frame stands for several packets, by segmentation or receive offload.
func isMerged(f *netdev.Frame) bool { return f.SegmentSize != 0 || f.TCPSegmentSize != 0 }

// segmentSize returns the size by which to cut d, which starts at offset in a merged frame. It returns 0 if the
// offload is meant for another header, as when the sender tunnels its own traffic.
func segmentSize(f *netdev.Frame, d packet.Datagram, offset int) int {
	switch protocol, at := d.Transport(); {
	case !d.CanSegment(), f.ChecksumStart != 0 && f.ChecksumStart != offset+at: // rx-gro-list leaves it 0
		return 0
	case protocol == packet.ProtoTCP:
		return f.TCPSegmentSize
	}
	return f.SegmentSize
}

// packetParts is what all the copies of one packet share.
type packetParts struct {
	outer      packet.Outer
	nextHeader uint8
	payload    payload
	// mayFragment lets a copy that is too big for its port leave as fragments of the tunnel packet.
	mayFragment bool
	limits      packet.PathLimits
}

// send queues one copy. Unless the copy has a header, the payload must be a Datagram.
func (w *worker) send(c fib.Copy, parts *packetParts) {
	port := c.Port
	backup, repaired := w.backupFor(c, parts)
	if repaired {
		port = backup.Port
	}
	a := w.view.port(port)
	if repaired && a.Encapsulation != fib.EncapMRH { // a Set is changing the backup's first link
		a = &unusedPort
	}
	outer := outerLen(a, c.Header) + len(backup.Header)
	if a.Drop != fib.NoDrop {
		w.drop(a.Drop)
		return
	}
	length := outer + len(parts.payload.bytes)
	if parts.mayFragment && outer > 0 {
		room := parts.limits.Narrow(a.MTU) - outer - max(a.Reserved-len(backup.Header), 0)
		if len(parts.payload.bytes) > room && packet.FitsFragments(room) {
			w.sendFragments(c, parts, room)
			return
		}
	}
	if length > a.MTU {
		w.drop(fib.DropTooBig)
		return
	}
	frame := w.out.next(port, a.Ifindex, packet.EthernetLen+outer, &parts.payload)
	if outer == 0 {
		packet.Datagram(parts.payload.bytes).PutEthernet(frame, a.SourceMAC)
		return
	}

	ip := frame[packet.EthernetLen:]
	packet.PutEthernet(frame, a.DestinationMAC, a.SourceMAC, packet.EtherTypeIPv6)
	header, next := parts.outer, parts.nextHeader
	if a.Source.IsValid() {
		header.Source = a.Source.As16()
	} else if c.OwnSource {
		header.Source = w.view.address
	}
	if len(c.Header) > 0 {
		own := ip[packet.IPv6Len+len(backup.Header):]
		copy(own, c.Header)
		own[0], next = next, packet.ProtoRouting
	}
	if repaired {
		copy(ip[packet.IPv6Len:], backup.Header)
		ip[packet.IPv6Len] = packet.ProtoRouting
		w.e.repairs.packets[c.Port].Add(1)
	}
	header.PutHead(ip, length, next, a.Destination.As16())
}

// sendFragments queues one copy as several packets, each with room bytes behind the copy's header.
func (w *worker) sendFragments(c fib.Copy, whole *packetParts, room int) {
	for piece := range packet.TunnelFragments(whole.payload.bytes, whole.nextHeader, w.e.fragmentID.Add(1), room, scratch(&w.fragment)) {
		w.send(c, &packetParts{outer: whole.outer, nextHeader: packet.ProtoFragment, payload: payload{bytes: piece}})
	}
}

// deliver sends a datagram on the customer interfaces that want it, but for the
// port that it came from. It reports whether there were any.
func (w *worker) deliver(d packet.Datagram, from fib.Port) (wanted bool) {
	parts := packetParts{payload: payload{bytes: d}}
	for _, port := range w.outgoing(d) {
		if port != from {
			w.deliverOn(port, &parts)
			wanted = true
		}
	}
	return wanted
}

// deliverOn sends a datagram on a customer interface, unless its boundary forbids that or it is another router's job.
func (w *worker) deliverOn(port fib.Port, parts *packetParts) {
	switch in, d := w.view.byPort[port], packet.Datagram(parts.payload.bytes); {
	case in == nil: // a Set has just removed it
		w.drop(fib.DropLinkDown)
	case !in.Boundary.Join.IsZero() && !in.Boundary.Join.Allows(d.Flow()):
		w.drop(fib.DropBoundary)
	case !in.Up || in.LAN.admits(lan.Out, d, netdev.MAC{}):
		w.send(fib.Copy{Port: port}, parts)
	}
}

// fromKernel handles a copy that the kernel datapath made, but had no election's result for.
func (w *worker) fromKernel(f *netdev.Frame, in *activeInterface) {
	d, ok := packet.ParseDatagram(packet.Unframe(f.Data))
	if !ok || !w.undoOffloads(f, d, func(d packet.Datagram) { w.deliverOn(in.port, &packetParts{payload: payload{bytes: d}}) }) {
		w.drop(fib.DropMalformedPacket)
		return
	}
	w.noteHandled(func() netdev.Stream {
		return netdev.StreamOf(netdev.LANFlow{Ifindex: in.Index, Flow: d.Flow(), Outbound: true})
	})
}

func (w *worker) outgoing(d packet.Datagram) []fib.Port {
	if ports, joined := w.e.members.Match(d.Flow()); joined {
		return ports
	}
	return w.view.flood
}
