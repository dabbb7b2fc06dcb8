//go:build linux

package node

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
)

// A linkSession says where a link's BFD session runs, or why none does. It is zero without BFD.
type linkSession struct {
	neighbor bfd.Neighbor
	path     bfd.Path
	reason   string
}

func (l linkSession) runs() bool { return l.neighbor.Ifindex != 0 }

// session finds a link's BFD session, given the adjacency that the kernel's tables alone make.
func (s *kernelSnapshot) session(l fib.Link, a, was adjacency) linkSession {
	own, up := s.core[s.devices[l.Interface].Index]
	switch {
	case !l.BFD.Enabled:
		return linkSession{}
	case l.Encapsulation != fib.EncapMRH:
		return linkSession{reason: "the neighbor is a client"}
	case l.Interface == "":
		return linkSession{reason: "the link has no interface"}
	case !up:
		return linkSession{reason: "the interface is down"}
	}
	neighbor, address := bfd.Neighbor{Ifindex: own.Index, MAC: a.DestinationMAC}, a.gateway.Address
	ran, resolved := was.session.neighbor.Ifindex == own.Index && was.Destination == l.NeighborAddress, a.status == gen.Mrh_OperStatus_up
	switch {
	case ran && resolved && neighbor == was.session.neighbor:
	case resolved && s.isNeighborItself(l, own, a.gateway):
		// Should the link be dead already, BFD would take the neighbor for one that does not speak it.
		_ = s.stack.Probe(a.gateway) // fails if the entry has just gone, and then it is resolved afresh
	case ran && (!resolved || s.sessions[was.session.neighbor].Failed):
		// A failure makes the kernel lose the neighbor too, and only the session can tell when it is over.
		neighbor, address = was.session.neighbor, was.session.path.Destination
	case resolved:
		return linkSession{reason: "the neighbor does not answer on the link itself, so a router may be in between"}
	default:
		return linkSession{reason: "the neighbor's MAC address is not known"}
	}
	source, ok := sourceToward(own, address)
	if !ok {
		return linkSession{reason: "the interface has no IPv6 address"}
	}
	return linkSession{neighbor: neighbor, path: bfd.Path{SourceMAC: own.MAC, Source: source, Destination: address}}
}

// isNeighborItself tells a link's neighbor from a router on the way to it. A route does not.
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

// avoidFailures takes down a link whose session has failed, and moves copies that would go to a
// failed neighbor to a route through another interface. With no such route they stay, as BFD may be wrong.
func (s *kernelSnapshot) avoidFailures(l fib.Link, a *adjacency, was adjacency) {
	if s.sessions[a.session.neighbor].Failed {
		a.status = gen.Mrh_OperStatus_down
	}
	a.lastResort = a.Drop == fib.NoDrop && s.sessions[bfd.Neighbor{Ifindex: a.Ifindex, MAC: a.DestinationMAC}].Failed
	if !a.lastResort || l.NeighborAddress.IsLinkLocalUnicast() {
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
func (table *adjacencyTable) wantedSessions(p *compile.Result) map[bfd.Neighbor]bfd.Settings {
	wanted := map[bfd.Neighbor]bfd.Settings{}
	for _, l := range p.Config.Links {
		s := table.ports[fib.Port(l.Number)].session
		if other, shared := wanted[s.neighbor]; s.runs() && (!shared || l.BFD.Interval < other.Interval) {
			wanted[s.neighbor] = bfd.Settings{Path: s.path, Interval: l.BFD.Interval, Multiplier: l.BFD.Multiplier, Down: table.faults[l.Interface] != ""}
		}
	}
	return wanted
}

// followSessions acts on a change in BFD. It does not wait for the kernel's events, which come in batches.
func (n *node) followSessions(bool) (done bool) {
	defer n.server.Changed(yangconv.Path("links"))
	n.repairFailedSessions()
	return n.refreshAdjacencies()
}

// bfdState reports a link's session.
func (r *report) bfdState(l linkSession) *gen.Mrh_Mrh_Links_Link_Bfd_State {
	s, started := r.sessions[l.neighbor]
	if !started {
		return &gen.Mrh_Mrh_Links_Link_Bfd_State{NoSessionReason: yangconv.Leaf(l.reason)}
	}
	const first = gen.Mrh_BfdState_admin_down // the model has the states in the order of the wire
	state := &gen.Mrh_Mrh_Links_Link_Bfd_State{
		SessionState: first + gen.E_Mrh_BfdState(s.State), Diagnostic: yangconv.Leaf(s.Diagnostic.String()),
		TransmitInterval: new(uint64(s.TransmitInterval.Microseconds())),
		UpTransitions:    &s.Ups, DownTransitions: &s.Downs, RefusedPackets: &s.Refused,
	}
	if s.DetectionTime > 0 {
		state.RemoteState, state.DetectionTime = first+gen.E_Mrh_BfdState(s.RemoteState), new(uint64(s.DetectionTime.Microseconds()))
	} else if s.OnlyNodes {
		state.NoSessionReason = new("another program here owns UDP port 3784, so only an mrh-nos neighbor is heard")
	}
	return state
}
