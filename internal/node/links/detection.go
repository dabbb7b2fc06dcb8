//go:build linux

package links

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
)

// A BFDSession says where a link's BFD session runs, or why none does. It is zero without BFD.
type BFDSession struct {
	Neighbor bfd.Neighbor
	Reason   string
	path     bfd.Path
}

func (l BFDSession) runs() bool { return l.Neighbor.Ifindex != 0 }

// session finds a link's BFD session, given the adjacency that the kernel's tables alone make.
func (s *kernelSnapshot) session(l fib.Link, far Neighbor, a, was Link) BFDSession {
	own, up := s.core[s.devices[l.Interface].Index]
	switch {
	case !l.BFD.Enabled:
		return BFDSession{}
	case l.Encapsulation != fib.EncapMRH:
		return BFDSession{Reason: "the neighbor is a client"}
	case l.Interface == "":
		return BFDSession{Reason: "the link has no interface"}
	case !up:
		return BFDSession{Reason: "the interface is down"}
	}
	neighbor, address := bfd.Neighbor{Ifindex: own.Index, MAC: a.DestinationMAC}, a.gateway.Address
	ran, resolved := was.BFD.Neighbor.Ifindex == own.Index && was.Destination == l.NeighborAddress, a.Status == gen.Mrh_OperStatus_up
	switch {
	case ran && resolved && neighbor == was.BFD.Neighbor:
	case resolved && (address == far.LinkLocal.WithZone("") || s.isNeighborItself(l, own, a.gateway)):
		// Have the kernel check the neighbor now. If the link is dead already, BFD alone would conclude that the
		// neighbor does not speak BFD.
		_ = s.stack.Probe(a.gateway) // fails if the entry has just gone, and then it is resolved afresh
	case ran && (!resolved || s.sessions[was.BFD.Neighbor].Failed):
		// A failure makes the kernel lose the neighbor too, and only the session can tell when it is over.
		neighbor, address = was.BFD.Neighbor, was.BFD.path.Destination
	case resolved:
		return BFDSession{Reason: "the neighbor does not answer on the link itself, so a router may be in between"}
	default:
		return BFDSession{Reason: "the neighbor's MAC address is not known"}
	}
	source, ok := sourceToward(own, address)
	if !ok {
		return BFDSession{Reason: "the interface has no IPv6 address"}
	}
	return BFDSession{Neighbor: neighbor, path: bfd.Path{SourceMAC: own.MAC, Source: source, Destination: address}}
}

// isNeighborItself tells a link's neighbor from a router on the way to it. The kernel's route alone cannot tell
// them apart.
func (s *kernelSnapshot) isNeighborItself(l fib.Link, own netdev.Device, gateway netdev.Gateway) bool {
	if gateway.Address == l.NeighborAddress {
		return true
	}
	r := s.search(own, l.NeighborAddress)
	return r.state == searchFound && s.sameRouter(gateway, r.gateway)
}

// sourceToward returns the device's IPv6 address that has the longest prefix in common with another.
func sourceToward(d netdev.Device, to netip.Addr) (netip.Addr, bool) {
	for bits := to.BitLen(); bits >= 0; bits-- {
		if i := slices.IndexFunc(d.Addresses, netip.PrefixFrom(to, bits).Contains); i >= 0 {
			return d.Addresses[i], true
		}
	}
	return netip.Addr{}, false
}

// avoidFailures moves copies that would go to a neighbor whose BFD session has failed to a route through
// another interface. With no such route they stay, as BFD may be wrong.
func (s *kernelSnapshot) avoidFailures(l fib.Link, far Neighbor, a *Link, was Link) {
	a.lastResort = a.Drop == fib.NoDrop && s.sessions[bfd.Neighbor{Ifindex: a.Ifindex, MAC: a.DestinationMAC}].Failed
	if !a.lastResort || far.Discovered || l.NeighborAddress.IsLinkLocalUnicast() {
		return
	}
	others := maps.Clone(s.core)
	for neighbor, report := range s.sessions {
		if report.Failed {
			delete(others, neighbor.Ifindex)
		}
	}
	if gateway, err := s.stack.LookupBestRoute(l.NeighborAddress, slices.Sorted(maps.Keys(others))); s.succeeded(err) {
		detour := *a
		if s.through(&detour, gateway, was); detour.Drop == fib.NoDrop {
			detour.lastResort = false
			*a = detour
		}
	}
}

// wantedSessions returns a table's sessions. Links to one neighbor on one interface share the fastest.
func (t *Table) wantedSessions(in Input) map[bfd.Neighbor]bfd.Settings {
	wanted := map[bfd.Neighbor]bfd.Settings{}
	for port, l := range in.Ports {
		s := t.Ports[port].BFD
		if other, shared := wanted[s.Neighbor]; s.runs() && (!shared || l.BFD.Interval < other.Interval) {
			wanted[s.Neighbor] = bfd.Settings{Path: s.path, Interval: l.BFD.Interval, Multiplier: l.BFD.Multiplier, Down: in.Faults[l.Interface] != ""}
		}
	}
	return wanted
}
