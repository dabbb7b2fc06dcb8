//go:build linux

package node

import (
	"errors"
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
)

// An adjacencyTable says how to send on each port: by which device, and to which MAC address.
type adjacencyTable struct {
	devices map[string]netdev.Device
	ports   map[fib.Port]adjacency
	// faults says why the node cannot use some interfaces whose devices exist.
	faults map[string]string
	// incomplete is set if installing the table failed in part. It is then installed again
	// although nothing has changed.
	incomplete bool
}

type adjacency struct {
	netdev.Adjacency
	// status is that of the link itself, even while its copies take a detour.
	status gen.E_Mrh_OperStatus
	device string
	// gateway is who gets the frames. On a link that is up, it is the neighbor's own address on
	// that link, unless a route puts a router in between.
	gateway netdev.Gateway
	session linkSession
	// lastResort is set while the frames go to a neighbor that BFD calls down.
	lastResort bool
	// repaired is set while the copies take the backup path instead.
	repaired bool
}

func (table *adjacencyTable) equal(other *adjacencyTable) bool {
	return !other.incomplete && maps.Equal(table.faults, other.faults) && maps.Equal(table.ports, other.ports) && reflect.DeepEqual(table.devices, other.devices)
}

// A kernelSnapshot is one reading of the kernel's devices and neighbors.
type kernelSnapshot struct {
	stack     networkStack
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

func (n *node) readKernel(c *config.Config) (*kernelSnapshot, error) {
	devices, err := n.readDevices(c.Node)
	if err != nil {
		return nil, err
	}
	s := &kernelSnapshot{
		stack: n.stack, devices: devices, core: map[int]netdev.Device{},
		sessions: n.bfd.Reports(), searches: &n.searches, queries: map[netdev.OnLinkQuery]bool{},
	}
	for _, in := range c.Interfaces {
		if d := devices[in.Name]; !in.Customer && d.Up && d.Ethernet {
			s.core[d.Index] = d
		}
	}
	s.neighbors, err = n.stack.Neighbors()
	return s, err
}

func (n *node) resolveAdjacencies(p *compile.Result, old *adjacencyTable, faults map[string]string) (*adjacencyTable, error) {
	s, err := n.readKernel(p.Config)
	if err != nil {
		return nil, err
	}
	n.watcher.Focus(s.indexes(p.Config))
	table := &adjacencyTable{devices: s.devices, ports: map[fib.Port]adjacency{}, faults: faults}
	for _, number := range p.Tables.Ports() {
		l, was := p.Tables.Link(number), old.ports[number]
		a := s.resolve(l, was)
		a.session = s.session(l, a, was)
		s.avoidFailures(l, &a, was)
		if faults[l.Interface] != "" && a.status == gen.Mrh_OperStatus_up {
			a.status = gen.Mrh_OperStatus_down
		}
		if limit := p.Config.Node.CoreMTU; limit != 0 {
			a.MTU = min(a.MTU, limit)
		}
		table.ports[number] = a
	}
	if s.err != nil {
		return nil, s.err
	}
	n.searchFor(s.queries)
	return table, nil
}

// indexes returns the devices of the interfaces that exist.
func (s *kernelSnapshot) indexes(c *config.Config) (core, customer []int) {
	for _, in := range c.Interfaces {
		if d, exists := s.devices[in.Name]; exists && in.Customer {
			customer = append(customer, d.Index)
		} else if exists {
			core = append(core, d.Index)
		}
	}
	return core, customer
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
func (s *kernelSnapshot) resolve(l fib.Link, was adjacency) adjacency {
	own, exists := s.devices[l.Interface]
	_, up := s.core[own.Index]
	p := adjacency{status: gen.Mrh_OperStatus_down}
	p.Drop, p.MTU, p.Encapsulation = fib.DropLinkDown, own.MTU, l.Encapsulation
	switch {
	case up && l.Encapsulation == fib.EncapBare:
		p.leaveBy(own)
		p.status, p.Drop = gen.Mrh_OperStatus_up, fib.NoDrop
		return p
	case up:
		if s.through(&p, s.direct(l, own, was), was); p.Drop == fib.NoDrop {
			p.status = gen.Mrh_OperStatus_up
		}
	case l.Interface != "" && !exists:
		p.status = gen.Mrh_OperStatus_absent
	}
	if l.Encapsulation == fib.EncapBare {
		return p
	}
	p.Destination = l.NeighborAddress
	if p.Drop != fib.NoDrop && !l.NeighborAddress.IsLinkLocalUnicast() {
		if gateway, ok := s.route(l.NeighborAddress); ok && gateway != p.gateway {
			s.through(&p, gateway, was)
			if l.Interface == "" && p.Drop == fib.NoDrop {
				p.status = gen.Mrh_OperStatus_up
			}
		}
	}
	return p
}

// direct returns the gateway to a link's neighbor on the link's own device. A route to just the
// neighbor's address settles that. A default or summary route counts only if the neighbor does
// not answer on the link itself. With no route, the neighbor's address is taken to be on the link.
func (s *kernelSnapshot) direct(l fib.Link, own netdev.Device, was adjacency) netdev.Gateway {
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
	case r.state == searchPending && was.status == gen.Mrh_OperStatus_up && was.Ifindex == own.Index && was.Destination == l.NeighborAddress:
		return was.gateway // the link stays up while its route moves elsewhere
	}
	return routed
}

// search returns what is known of an address on a device's link, and notes that it is needed.
func (s *kernelSnapshot) search(d netdev.Device, target netip.Addr) searchResult {
	source := slices.IndexFunc(d.Addresses, func(a netip.Addr) bool { return a.Is6() && a.IsLinkLocalUnicast() })
	if source < 0 {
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
func (s *kernelSnapshot) through(p *adjacency, gateway netdev.Gateway, was adjacency) {
	p.leaveBy(s.core[gateway.Ifindex])
	p.gateway = gateway
	neighbor := s.neighbors[gateway]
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

func (p *adjacency) leaveBy(d netdev.Device) {
	p.device, p.Ifindex, p.SourceMAC, p.MTU = d.Name, d.Index, d.MAC, d.MTU
}

func (table *adjacencyTable) byPort() map[fib.Port]netdev.Adjacency {
	out := make(map[fib.Port]netdev.Adjacency, len(table.ports))
	for number, p := range table.ports {
		out[number] = p.Adjacency
	}
	return out
}

func (table *adjacencyTable) interfaces(c *config.Config) []forward.Interface {
	var out []forward.Interface
	for _, in := range c.Interfaces {
		if d := table.devices[in.Name]; d.Ethernet {
			d.Up = d.Up && table.faults[in.Name] == ""
			out = append(out, forward.Interface{
				Device: d, Customer: in.Customer, Flood: !in.Membership.Enabled, Boundary: in.Boundary, AcceptTTL1: in.AcceptTTL1,
			})
		}
	}
	return out
}

func (table *adjacencyTable) localAddresses() []netip.Addr {
	var out []netip.Addr
	for _, d := range table.devices {
		for _, a := range d.Addresses {
			if a.Is6() && a.IsGlobalUnicast() {
				out = append(out, a)
			}
		}
	}
	slices.SortFunc(out, netip.Addr.Compare)
	return slices.Compact(out)
}
