//go:build linux

package links

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// NIFTFromRoutes returns an entry for each egress that has a kernel route and no static entry.
func (m *Manager) NIFTFromRoutes(c *config.Config, devices map[string]netdev.Device) ([]fib.NIFTEntry, error) {
	if !c.Node.NIFTFromRoutes {
		return nil, nil
	}
	s, err := m.readKernel(c, devices)
	if err != nil {
		return nil, err
	}
	// All entries of one next hop must reach it the same way, and the static ones set that.
	static, hops := map[sdk.NodeIndex]bool{}, map[sdk.NodeIndex]fib.NIFTEntry{}
	for _, e := range c.NIFT {
		static[e.Index], hops[e.NextHopIndex] = true, e
	}
	neighbors := s.neighborsOf(c)

	var learned []fib.NIFTEntry
	for _, egress := range c.Domain {
		if egress.Role == config.RoleTransit || static[egress.Index] {
			continue
		}
		if egress.Index == c.Node.Index {
			learned = append(learned, fib.NIFTEntry{Index: egress.Index})
		} else if gateway, ok := s.route(egress.Address); ok {
			e := s.nextHopToward(egress, neighbors, gateway)
			if known, ok := hops[e.NextHopIndex]; ok {
				e.NextHopAddress, e.Link = known.NextHopAddress, known.Link
			}
			hops[e.NextHopIndex], learned = e, append(learned, e)
		}
	}
	if s.err != nil {
		return nil, s.err
	}
	return learned, nil
}

// A neighbor is a link to a known node, and the gateway that leads to it.
type neighbor struct {
	fib.Link
	gateway netdev.Gateway
}

func (s *kernelSnapshot) neighborsOf(c *config.Config) []neighbor {
	indexes := map[netip.Addr]sdk.NodeIndex{}
	for _, n := range c.Domain {
		indexes[n.Address] = n.Index
	}
	var neighbors []neighbor
	for _, l := range c.Links {
		l.NeighborIndex = cmp.Or(l.NeighborIndex, indexes[l.NeighborAddress])
		if !l.NeighborAddress.IsValid() || l.NeighborIndex == 0 {
			continue
		}
		if own, exists := s.devices[l.Interface]; exists {
			neighbors = append(neighbors, neighbor{l, s.direct(l, own, Link{})})
		} else if gateway, ok := s.route(l.NeighborAddress); ok {
			neighbors = append(neighbors, neighbor{l, gateway})
		}
	}
	return neighbors
}

// nextHopToward names the neighbor that a route's gateway stands for. Where that
// is no single MRH node, the egress is its own next hop, and the routers on the
// way forward plain IPv6.
func (s *kernelSnapshot) nextHopToward(egress *config.DomainNode, neighbors []neighbor, gateway netdev.Gateway) fib.NIFTEntry {
	behind := slices.DeleteFunc(slices.Clone(neighbors), func(n neighbor) bool { return !s.sameRouter(n.gateway, gateway) })
	e := fib.NIFTEntry{Index: egress.Index, NextHopAddress: egress.Address, NextHopIndex: egress.Index}
	for _, n := range behind {
		if n.NeighborIndex == egress.Index || len(behind) == 1 && n.Encapsulation == fib.EncapMRH {
			e.NextHopAddress, e.NextHopIndex, e.Link = n.NeighborAddress, n.NeighborIndex, n.Number
		}
	}
	return e
}

// sameRouter compares MAC addresses too, since an IGP names a neighbor by its
// link-local address and a link may name it by another.
func (s *kernelSnapshot) sameRouter(ours, routed netdev.Gateway) bool {
	if ours == routed || ours.Ifindex != routed.Ifindex {
		return ours == routed
	}
	a, b := s.neighbors[ours], s.neighbors[routed]
	if !b.Tended {
		_ = s.stack.Solicit(routed) // the answer is a netlink event, which has the NIFT learned again
		s.neighbors[routed] = netdev.Neighbor{MAC: b.MAC, Resolved: b.Resolved, Tended: true}
	}
	return a.Resolved && b.Resolved && a.MAC == b.MAC
}
