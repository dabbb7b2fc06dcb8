//go:build linux

package forward

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// A downstream is the ports whose copies go to one neighbor by one way.
type downstream struct {
	ports  []fib.Port
	marker packet.Marker // the last one sent
}

type downstreamKey struct {
	netdev.Upstream
	neighbor netip.Addr
}

func downstreamOf(a *netdev.Adjacency) downstreamKey {
	return downstreamKey{a.Upstream(), a.Destination}
}

// An upstream is where a neighbor's packets come from.
type upstream struct {
	// epoch tells this count from an earlier one of the same neighbor.
	epoch uint64
	// received belongs to the reader of the socket datapath. The kernel datapath has its own counts.
	received uint64
}

// findNeighbors fills in the downstreams and upstreams. Those that have not changed keep their epochs.
func (v *view) findNeighbors(old *view) {
	v.downstreams, v.upstreams = map[downstreamKey]*downstream{}, map[netdev.Upstream]*upstream{}
	for port := range v.ports {
		a := v.port(fib.Port(port))
		if a.Drop != fib.NoDrop || a.Encapsulation != fib.EncapMRH {
			continue
		}
		key := downstreamOf(a)
		if v.downstreams[key] == nil {
			v.downstreams[key] = &downstream{marker: packet.Marker{Epoch: rand.Uint64(), Received: packet.NotStamped}}
		}
		v.downstreams[key].ports = append(v.downstreams[key].ports, fib.Port(port))
		v.upstreams[key.Upstream] = cmp.Or(old.upstreams[key.Upstream], &upstream{epoch: rand.Uint64()})
	}
	for key, d := range v.downstreams {
		if was := old.downstreams[key]; was != nil && slices.Equal(was.ports, d.ports) {
			v.downstreams[key] = was
		}
	}
}

func (v *view) upstreamList() []netdev.Upstream { return slices.Collect(maps.Keys(v.upstreams)) }

// OnMarker sets the function that gets each neighbor's marker, stamped with the count of packets received from
// that neighbor. The function must not block.
func (e *Engine) OnMarker(handle func(netdev.Upstream, packet.Marker)) { e.onMarker.Store(&handle) }

// HasSent reports whether a port's neighbor has been sent anything since its last marker.
func (e *Engine) HasSent(port fib.Port) bool {
	d := e.view.downstreams[downstreamOf(e.view.port(port))]
	return d != nil && e.offered(d) != d.marker.Sent
}

// SendMarker tells a port's neighbor how many packets it has been sent, and how many wait in the device's qdisc.
func (e *Engine) SendMarker(port fib.Port, instance, queued uint64) {
	a := e.view.port(port)
	d := e.view.downstreams[downstreamOf(a)]
	if d == nil {
		return
	}
	m, frame := &d.marker, make([]byte, packet.EthernetLen+packet.MarkerLen)
	m.Instance, m.Queued, m.Sequence = instance, queued, m.Sequence+1
	packet.PutEthernet(frame, a.DestinationMAC, a.SourceMAC, packet.EtherTypeIPv6)

	e.counters.sending.Lock()
	defer e.counters.sending.Unlock()
	m.Sent = e.offered(d)
	m.Put(frame[packet.EthernetLen:], cmp.Or(a.Source, e.view.own).As16(), a.Destination.As16())
	_ = e.injector.out.sender.SendNow(a.Ifindex, frame) // a link may lose any marker
	m.SentAfterPrevious = e.offered(d)
}

// offered counts the copies that a neighbor would have got if neither a queue nor the link had dropped any.
func (e *Engine) offered(d *downstream) (packets uint64) {
	if e.kernel != nil {
		packets = e.kernel.Offered(d.ports)
	}
	for _, port := range d.ports {
		packets += e.counters.sent[port].packets.Load() + e.counters.refused[port].Load()
	}
	return packets
}

// upstreamOf returns nil for a frame that comes from no neighbor.
func (w *worker) upstreamOf(f *netdev.Frame) (netdev.Upstream, *upstream) {
	key := netdev.Upstream{Ifindex: f.Ifindex, MAC: netdev.MAC(f.Data[6:])}
	if last := &w.lastUpstream; last.view != w.view || last.from != key {
		last.view, last.from, last.key = w.view, key, key
		if in := w.view.interfaces[f.Ifindex]; in != nil && in.Layer3 {
			last.key.MAC = netdev.MAC{}
		}
		last.upstream = w.view.upstreams[last.key]
	}
	return w.lastUpstream.key, w.lastUpstream.upstream
}

// A lastUpstream caches the last result of upstreamOf, which saves most frames two map look-ups.
type lastUpstream struct {
	view      *view
	from, key netdev.Upstream
	upstream  *upstream
}

// countReceived counts one MRH packet of a frame, unless the kernel datapath has counted it already.
func (w *worker) countReceived(f *netdev.Frame) {
	if w.e.kernel == nil {
		if _, u := w.upstreamOf(f); u != nil {
			u.received++
		}
	}
}

// takeMarker passes a packet on if it is a neighbor's marker.
func (w *worker) takeMarker(f *netdev.Frame, ip []byte) {
	m, ok := packet.ParseMarker(ip)
	if !ok || !w.view.isLocal(packet.Destination(ip)) {
		return
	}
	key, u := w.upstreamOf(f)
	if u == nil {
		return
	}
	if w.e.kernel == nil {
		m.Received = u.received
	}
	if handle := w.e.onMarker.Load(); handle != nil && m.Received != packet.NotStamped {
		m.Epoch += u.epoch
		(*handle)(key, m)
	}
}
