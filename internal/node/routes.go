//go:build linux

package node

import (
	"net/netip"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/config"
	"github.com/mrh-nos/mrh-nos/netdev"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// learnNIFT returns an entry for each egress that has a kernel route and no static entry.
func (n *node) learnNIFT(c *config.Config) ([]fib.NIFTEntry, error) {
	if !c.Node.NIFTFromRoutes {
		return nil, nil
	}
	s, err := n.survey(c)
	if err != nil {
		return nil, err
	}
	static := map[sdk.NodeIndex]bool{}
	for _, e := range c.NIFT {
		static[e.Index] = true
	}
	links := s.linksByGateway(c)

	var learned []fib.NIFTEntry
	for _, egress := range c.Domain {
		if egress.Role == config.RoleTransit || static[egress.Index] {
			continue
		}
		if egress.Index == c.Node.Index {
			learned = append(learned, fib.NIFTEntry{Index: egress.Index})
		} else if gateway, ok := s.route(egress.Address); ok {
			learned = append(learned, nextHopToward(egress, links, gateway))
		}
	}
	return learned, nil
}

// linksByGateway lists the links to known neighbors under the gateway that leads
// to each, and under their device with no address.
func (s *survey) linksByGateway(c *config.Config) map[netdev.Gateway][]fib.Link {
	indexes := map[netip.Addr]sdk.NodeIndex{}
	for _, n := range c.Domain {
		indexes[n.Address] = n.Index
	}
	links := map[netdev.Gateway][]fib.Link{}
	for _, l := range c.Links {
		if l.NeighborIndex == 0 {
			l.NeighborIndex = indexes[l.NeighborAddress]
		}
		if !l.NeighborAddress.IsValid() || l.NeighborIndex == 0 {
			continue
		}
		gateway, ok := s.route(l.NeighborAddress)
		if own, exists := s.devices[l.Interface]; exists {
			gateway, ok = s.direct(l, own), true
			device := netdev.Gateway{Ifindex: own.Index}
			links[device] = append(links[device], l)
		}
		if ok {
			links[gateway] = append(links[gateway], l)
		}
	}
	return links
}

// nextHopToward names the neighbor that a route's gateway stands for. Where that
// is no single MRH node, the egress is its own next hop, and the routers on the
// way forward plain IPv6.
func nextHopToward(egress *config.DomainNode, links map[netdev.Gateway][]fib.Link, gateway netdev.Gateway) fib.NIFTEntry {
	candidates := links[gateway]
	if len(candidates) == 0 {
		// An IGP names the neighbor by its link-local address, and the link may not.
		candidates = links[netdev.Gateway{Ifindex: gateway.Ifindex}]
	}
	e := fib.NIFTEntry{Index: egress.Index, NextHopAddress: egress.Address, NextHopIndex: egress.Index}
	for _, l := range candidates {
		if l.NeighborIndex == egress.Index || len(candidates) == 1 && l.Encapsulation == fib.EncapMRH {
			e.NextHopAddress, e.NextHopIndex = l.NeighborAddress, l.NeighborIndex
		}
	}
	return e
}
