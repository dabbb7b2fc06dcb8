//go:build linux

package forward

import (
	"math"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
)

// An origin is where a customer's datagram came from, and the tree that it enters.
type origin struct {
	in     *activeInterface
	sender netdev.MAC
	tree   *tree
}

// fromCustomer handles a frame from a customer interface: the ingress role.
func (w *worker) fromCustomer(f *netdev.Frame, in *activeInterface) {
	ip, protocol := packet.Unframe(f.Data)
	if _, isMRH := packet.FindMRH(ip, &w.view.isMRH); isMRH && protocol == packet.ProtoIPv6 {
		w.e.counters.packets.Add(1)
		w.drop(fib.DropMRHFromCustomer)
		return
	}
	if packet.HasEmptyTag(f.Data) { // a second tag of VLAN 0, as the kernel has removed the first
		w.e.counters.packets.Add(1)
		w.drop(fib.DropMalformedPacket)
		return
	}
	if protocol == packet.ProtoNone || !packet.IsMulticastFrame(f.Data) || w.reader != nil && w.reader.IsTap() {
		return // multicast comes by another socket
	}
	d, ok := packet.ParseDatagram(ip, protocol)
	if ok && (!packet.RoutableGroup(d.Flow().Group) || d.IsMembershipReport()) {
		return // not forwarded, and no drop: it is meant for this link
	}
	if !ok {
		w.e.counters.packets.Add(1)
		w.drop(fib.DropMalformedPacket)
		return
	}
	sender := netdev.MAC(f.Data[6:])
	if w.e.kernel != nil {
		w.e.kernel.Received(sender, !w.reader.Behind())
		w.noteHandled(func() netdev.Stream { return netdev.StreamOf(netdev.LANFlow{Ifindex: in.Index, Flow: d.Flow()}) })
	}
	if !w.undoOffloads(f, d, func(d packet.Datagram) { w.fromHost(d, in, sender) }) {
		w.e.counters.packets.Add(1)
		w.drop(fib.DropMalformedPacket)
	}
}

// fromHost handles one routable datagram from a customer interface.
func (w *worker) fromHost(d packet.Datagram, in *activeInterface, sender netdev.MAC) {
	w.e.counters.packets.Add(1)
	if in.LAN.fromPeer(sender) {
		in.LAN.countPeerPacket(d.Flow())
		w.drop(fib.DropFromLANPeer)
		return
	}
	switch t := w.admit(d, in); {
	case t == nil:
	case w.exceedsRate(d, in): // not in admit, which a datagram passes again after it has waited
		w.drop(fib.DropSenderRate)
	case sender == in.MAC:
		w.dropLooped(d, in.Name, "it has this interface's MAC address as its source: a switch sends frames back, or another router has the same address")
	case w.e.loops.HasLooped(netdev.SightingOf(d, d.Flow(), netdev.FromCustomer(in.Index, sender), w.now)):
		w.dropLooped(d, in.Name, "another router brings it back: one that runs PIM, or a node whose hellos do not arrive")
	default:
		if !t.isDynamicRange() {
			w.beyondKernel()
		}
		w.enter(d, origin{in, sender, t})
	}
}

func (w *worker) dropLooped(d packet.Datagram, from, cause string) {
	w.drop(fib.DropLooped)
	if w.e.mayLog(fib.DropLooped) {
		w.e.log.Warn("dropping a datagram that has passed this node already", "from", from, "source", d.Flow().Source, "group", d.Flow().Group, "cause", cause)
	}
}

// admit returns the tree that a datagram enters, or counts why there is none.
func (w *worker) admit(d packet.Datagram, in *activeInterface) *tree {
	flow := d.Flow()
	t, ok := w.e.trees.Match(flow)
	switch {
	case !in.Boundary.Send.Allows(flow):
		w.drop(fib.DropBoundary)
	case !ok:
		w.drop(fib.DropNoTree)
	case !packet.RoutableSource(flow.Source):
		w.drop(fib.DropNotRoutable)
	case d.TTL() == 0, d.TTL() == 1 && !in.AcceptTTL1:
		w.drop(fib.DropTTLExceeded)
		if w.e.mayLog(fib.DropTTLExceeded) {
			w.e.log.Warn("dropping multicast sent with TTL 1: the sender must raise its multicast TTL or hop limit, or the interface needs accept-ttl-1",
				"interface", in.Name, "source", flow.Source, "group", flow.Group)
		}
	default:
		return t
	}
	return nil
}

// undoOffloads finishes the checksum or the segmentation that the sender left to its device, and
// passes on each datagram. It reports whether it could.
func (w *worker) undoOffloads(f *netdev.Frame, d packet.Datagram, handle func(packet.Datagram)) bool {
	if !isMerged(f) && finishChecksum(f, packet.EthernetLen+len(d)) {
		handle(d)
		return true
	}
	size := segmentSize(f, d, packet.EthernetLen)
	if size > 0 {
		for segment := range d.Segments(size, scratch(&w.segment)) {
			handle(segment)
		}
	}
	return size > 0
}

func scratch(b *[]byte) []byte {
	if *b == nil {
		*b = make([]byte, packet.IPv6Len+math.MaxUint16)
	}
	return *b
}

// enter takes a datagram in, unless that is another router's job.
func (w *worker) enter(d packet.Datagram, from origin) {
	// A flow of a dynamic range waits for its tree first. Only then is there an election, because that compares
	// the routers' trees.
	if from.tree.isDynamicRange() || from.in.LAN.admits(lan.In, d, from.sender) {
		w.enterTree(d, from)
	}
}

// enterTree sends a datagram down its tree, and to this node's other customer interfaces.
func (w *worker) enterTree(d packet.Datagram, from origin) {
	t := from.tree
	if t.isDynamicRange() {
		w.waitForTree(d, from)
		return
	}
	w.e.loops.Record(netdev.SightingOf(d, d.Flow(), netdev.FromCustomer(from.in.Index, from.sender), w.now))
	mtu, cutAbove := w.view.payloadMTU(t.Tree), 0
	fits, isWhole := len(d) <= mtu, len(d) <= max(t.Limits.Whole, packet.MinIPv6MTU)
	if !fits && !isWhole && !d.IsIPv4() {
		w.sendTooBig(d, max(mtu, t.Limits.Whole, packet.MinIPv6MTU), from)
	}
	if d.TTL() > 1 {
		d.DecrementTTL()
	}
	wanted := w.deliver(d, from.in.port)
	switch {
	case len(t.Copies) == 0 && !wanted:
		w.drop(fib.DropNoReceiver)
	case fits:
		w.encapsulate(d, t, false)
	case !isWhole && d.CanFragment(mtu): // the receivers reassemble these, so no egress has to
		cutAbove = mtu
		for piece := range d.Fragments(mtu, scratch(&w.fragment)) {
			w.encapsulate(piece, t, false)
		}
	case isWhole || t.Limits.SomeReassemble:
		cutAbove = mtu
		w.encapsulate(d, t, true)
	default:
		w.drop(fib.DropTooBig)
		if w.e.mayLog(fib.DropTooBig) {
			w.e.log.Warn("dropping datagrams above the tree's payload MTU: no egress is known to reassemble them", "tree", t.Name, "size", len(d), "payload-mtu", mtu)
		}
	}
	if cutAbove != 0 {
		w.e.counters.fragmented.Add(1)
	}
	w.e.meter.count(netdev.FlowEnd{Flow: d.Flow()}, len(d), cutting{cutAbove, w.now})
	t.entered.add(netdev.Traffic{Packets: 1, Octets: uint64(len(d))})
}

func (w *worker) encapsulate(d packet.Datagram, t *tree, mayFragment bool) {
	parts := packetParts{
		outer: packet.NewOuter(d, w.view.address), nextHeader: d.Protocol(), payload: payload{bytes: d}, mayFragment: mayFragment, limits: t.Limits,
	}
	for _, c := range t.Copies {
		w.send(c, &parts)
	}
}

// sendTooBig answers the sender's own MAC address, so it needs no route back.
func (w *worker) sendTooBig(d packet.Datagram, mtu int, to origin) {
	if to.sender[0]&1 != 0 || !w.e.icmpLimit.Allow() {
		return
	}
	frame := w.out.next(icmpPort, to.in.Index, packet.EthernetLen+d.TooBigLen(), new(payload))
	packet.PutEthernet(frame, to.sender, to.in.MAC, packet.EtherTypeIPv6)
	d.PutTooBig(frame[packet.EthernetLen:], w.view.address, mtu)
}
