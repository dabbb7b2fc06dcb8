//go:build linux

package links

import (
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
)

// A kernelSnapshot is one reading of the kernel's devices and neighbors.
type kernelSnapshot struct {
	stack     Stack
	devices   map[string]netdev.Device
	core      map[int]netdev.Device // the core interfaces that are up
	neighbors map[netdev.Gateway]netdev.Neighbor
	sessions  map[bfd.Neighbor]bfd.Report
	searches  *onLinkSearches
	// queries are the searches whose results were needed.
	queries map[netdev.OnLinkQuery]bool
	// err is the first route lookup that failed. Nothing derived from the snapshot then holds.
	err error
}

func (m *Manager) readKernel(c *config.Config, devices map[string]netdev.Device) (s *kernelSnapshot, err error) {
	s = &kernelSnapshot{
		stack: m.Stack, devices: devices, core: map[int]netdev.Device{},
		sessions: m.BFD(), searches: &m.searches, queries: map[netdev.OnLinkQuery]bool{},
	}
	for _, in := range c.Interfaces {
		if d := devices[in.Name]; !in.Customer && d.Up && d.Supported() {
			s.core[d.Index] = d
		}
	}
	s.neighbors, err = m.Stack.Neighbors()
	return s, err
}

// succeeded reports whether a lookup gave a route, and records its failure.
func (s *kernelSnapshot) succeeded(err error) bool {
	if s.err == nil && !errors.Is(err, netdev.ErrNoRoute) {
		s.err = err
	}
	return err == nil
}

// resolve finds the way to a link's neighbor: through its own interface if that
// works, else by the kernel's route.
func (s *kernelSnapshot) resolve(l fib.Link, far Neighbor, was Link) Link {
	own, exists := s.devices[l.Interface]
	_, up := s.core[own.Index]
	p := Link{Status: gen.Mrh_OperStatus_down, Reason: "the interface is down"}
	p.Drop, p.MTU, p.Encapsulation = fib.DropLinkDown, own.MTU, l.Encapsulation
	switch {
	case up && l.Encapsulation == fib.EncapBare:
		p.leaveBy(own)
		p.Status, p.Reason, p.Drop = gen.Mrh_OperStatus_up, "", fib.NoDrop
		return p
	case up:
		p.Reason = "the neighbor does not answer"
		// A layer-3 device resolves no addresses, so there only a session shows that a node is at the far end.
		if p.Drop = fib.DropNeighborUnresolved; !far.Discovered && (!own.Layer3 || l.Encapsulation != fib.EncapMRH) {
			s.through(&p, s.direct(l, own, was), was)
		}
		if p.Drop != fib.NoDrop && far.LinkLocal.IsValid() {
			s.through(&p, netdev.Gateway{Ifindex: own.Index, Address: far.LinkLocal.WithZone("")}, was)
		}
		if p.Drop == fib.NoDrop {
			p.Status, p.Reason = gen.Mrh_OperStatus_up, ""
		}
	case l.Interface == "":
		p.Reason = "no route through a core interface leads to the neighbor"
	case !exists:
		p.Status, p.Reason = gen.Mrh_OperStatus_absent, "the device does not exist"
	}
	if l.Encapsulation == fib.EncapBare {
		return p
	}
	p.Destination = l.NeighborAddress
	if p.Drop != fib.NoDrop && !far.Discovered && !l.NeighborAddress.IsLinkLocalUnicast() {
		if gateway, ok := s.route(l.NeighborAddress); ok && gateway != p.gateway {
			s.through(&p, gateway, was)
			if l.Interface == "" && p.Drop == fib.NoDrop {
				p.Status, p.Reason = gen.Mrh_OperStatus_up, ""
			}
		}
	}
	return p
}

// direct returns the gateway to a link's neighbor on the link's own device. A route to just the
// neighbor's address settles that. A default or summary route counts only if the neighbor does
// not answer on the link itself. With no route, the neighbor's address is taken to be on the link.
func (s *kernelSnapshot) direct(l fib.Link, own netdev.Device, was Link) netdev.Gateway {
	onLink := netdev.Gateway{Ifindex: own.Index, Address: l.NeighborAddress}
	routed, err := s.stack.LookupRoute(l.NeighborAddress, own.Index)
	if !s.succeeded(err) {
		routed = onLink
	}
	if routed == onLink && (s.neighbors[onLink].Resolved || l.NeighborAddress.IsLinkLocalUnicast()) {
		return onLink
	}
	if routed != onLink {
		if bits, _, err := s.stack.LookupPrefix(l.NeighborAddress, own.Index); s.succeeded(err) && bits == l.NeighborAddress.BitLen() {
			return routed
		}
	}
	switch r := s.search(own, l.NeighborAddress); {
	case r.state == searchFound:
		return r.gateway
	case r.state == searchLost:
		return onLink // the link must not read up for the sake of some other router on it
	case r.state == searchPending && was.Status == gen.Mrh_OperStatus_up && was.Ifindex == own.Index && was.Destination == l.NeighborAddress:
		return was.gateway // the link stays up while its route moves elsewhere
	}
	return routed
}

// search returns what is known of an address on a device's link, and notes that it is needed.
func (s *kernelSnapshot) search(d netdev.Device, target netip.Addr) searchResult {
	source := slices.IndexFunc(d.Addresses, func(a netip.Addr) bool { return a.Is6() && a.IsLinkLocalUnicast() })
	if source < 0 || d.Layer3 {
		return searchResult{state: searchUnanswered}
	}
	q := netdev.OnLinkQuery{Ifindex: d.Index, MAC: d.MAC, Source: d.Addresses[source], Target: target}
	s.queries[q] = true
	return s.searches.result(q)
}

// route returns the kernel's gateway to an address, if that is on a working core
// interface: MRH packets must not follow a default route out of the domain.
func (s *kernelSnapshot) route(to netip.Addr) (netdev.Gateway, bool) {
	best, err := s.stack.LookupRoute(to, 0)
	if _, usable := s.core[best.Ifindex]; err == nil && !usable {
		// The kernel goes on preferring a route whose device has lost its carrier.
		best, err = s.stack.LookupBestRoute(to, slices.Sorted(maps.Keys(s.core)))
	}
	return best, s.succeeded(err)
}

// through points an adjacency at a gateway, and has the kernel keep that gateway resolved.
func (s *kernelSnapshot) through(p *Link, gateway netdev.Gateway, was Link) {
	p.leaveBy(s.core[gateway.Ifindex])
	p.gateway = gateway
	neighbor := s.neighbors[gateway]
	if s.core[gateway.Ifindex].Layer3 {
		neighbor = netdev.Neighbor{MAC: afpacket.StandInMAC(gateway.Address), Resolved: true, Tended: true}
	}
	if !neighbor.Tended {
		_ = s.stack.Solicit(gateway) // fails if the device has just gone, and that is an event too
	}
	switch {
	case neighbor.Resolved:
		p.Drop, p.DestinationMAC = fib.NoDrop, neighbor.MAC
	case !neighbor.Failed && was.gateway == gateway && was.Drop == fib.NoDrop:
		// The entry was only flushed, so its last address serves until the answer comes.
		p.Drop, p.DestinationMAC = fib.NoDrop, was.DestinationMAC
	default:
		p.Drop = fib.DropNeighborUnresolved
	}
}

// useTunnelAddresses sends a link's copies between the addresses of its layer-3 device, if those are global.
// WireGuard picks a peer by the outer destination, and drops a packet whose source is not allowed for that peer.
func (s *kernelSnapshot) useTunnelAddresses(p *Link, far Neighbor) {
	d, to := s.core[p.Ifindex], p.Destination
	if far.LinkLocal.IsValid() && p.gateway.Address == far.LinkLocal.WithZone("") {
		to = p.gateway.Address
	}
	if from, _ := sourceToward(d, to); d.Layer3 && to.IsGlobalUnicast() && from.IsGlobalUnicast() {
		p.Source, p.tunnelDestination = from, to
	}
}

func (p *Link) leaveBy(d netdev.Device) {
	p.Device, p.Ifindex, p.SourceMAC, p.MTU, p.slowCarrier = d.Name, d.Index, d.MAC, d.MTU, d.SlowCarrier
	p.OverNIC = d.OverNIC
}
