package topology

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A Network is a topology with some of its links down. It is safe for concurrent use.
type Network struct {
	topology *Topology
	byName   map[string]*linkedNode
	nodes    []*config.DomainNode // by name, shared by every node's Config
	domain   *spf.Domain
}

// A linkedNode is a node with its adjacencies, by ascending link number.
type linkedNode struct {
	*Node
	adjacencies []adjacency
}

// An adjacency is a node's end of a link, and the neighbor at the other end.
type adjacency struct {
	End
	neighbor    *linkedNode
	cost        uint32
	down        bool
	mayBeAbsent *bool
}

// linkType is the type of the links toward s.
func (s *linkedNode) linkType() sdk.LinkType {
	if s.Role != config.RoleTransit && len(s.adjacencies) == 1 {
		return sdk.LinkEgress
	}
	return sdk.LinkP2P
}

// Network returns the network in which the links at the given indexes into
// t.Links have failed. Failures change paths, but no link table.
func (t *Topology) Network(down ...int) (*Network, error) {
	failed := make([]bool, len(t.Links))
	for _, i := range down {
		if i < 0 || i >= len(failed) {
			return nil, fmt.Errorf("the topology has no link at index %d", i)
		}
		failed[i] = true
	}
	n := &Network{topology: t, byName: make(map[string]*linkedNode, len(t.Nodes))}
	counts := make(map[string]int, len(t.Nodes))
	for _, l := range t.Links {
		counts[l.A.Node]++
		counts[l.B.Node]++
	}
	for i, node := range t.Nodes {
		n.byName[node.Name] = &linkedNode{&t.Nodes[i], make([]adjacency, 0, counts[node.Name])}
	}
	for i, l := range t.Links {
		a, b := n.byName[l.A.Node], n.byName[l.B.Node]
		a.adjacencies = append(a.adjacencies, adjacency{l.A, b, l.Cost, failed[i], l.MayBeAbsent})
		b.adjacencies = append(b.adjacencies, adjacency{l.B, a, l.ReverseCost, failed[i], l.MayBeAbsent})
	}
	for _, node := range t.Nodes {
		s := n.byName[node.Name]
		slices.SortFunc(s.adjacencies, func(a, b adjacency) int { return cmp.Compare(a.Number, b.Number) })
		n.nodes = append(n.nodes, s.domainNode())
	}
	var err error
	if n.domain, err = spf.New(n.nodes); err != nil {
		return nil, err
	}
	slices.SortFunc(n.nodes, func(a, b *config.DomainNode) int { return cmp.Compare(a.Name, b.Name) })
	return n, nil
}

func (s *linkedNode) domainNode() *config.DomainNode {
	n := &config.DomainNode{
		Name: s.Name, Index: s.Index, Address: s.Address, Role: s.Role,
		LocalLink: s.LocalLink, SplitLink: s.SplitLink, MaxLink: s.MaxLink,
	}
	if s.Role == config.RoleClient {
		return n
	}
	n.Links = slices.Grow(n.Links, len(s.adjacencies))
	for _, p := range s.adjacencies {
		n.Links = append(n.Links, config.DomainLink{
			Number: p.Number, Neighbor: p.neighbor.Name, Type: p.neighbor.linkType(), Cost: p.cost, Disabled: p.down,
		})
	}
	return n
}

// Domain returns the graph on which an ingress computes its trees.
func (n *Network) Domain() *spf.Domain { return n.domain }

// Config returns a node's whole configuration, or nil for a client or an unknown name.
func (n *Network) Config(node string) *config.Config {
	s := n.byName[node]
	if s == nil || s.Role == config.RoleClient {
		return nil
	}
	igp := n.topology.Routing == RoutingIGP
	c := &config.Config{
		Node: config.Node{
			Name: s.Name, Index: s.Index, Address: s.Address, MaxLink: s.MaxLink,
			CacheSize: config.DefaultCacheSize, NIFTFromRoutes: igp, LocalInterface: s.LocalInterface, SenderRate: s.SenderRate,
			FastReroute: config.FastReroute{Enabled: n.topology.FastReroute},
		},
		Interfaces: s.interfaces(),
		Links:      n.Links(node),
		Schemes:    slices.SortedFunc(slices.Values(n.topology.Schemes), func(a, b config.Scheme) int { return cmp.Compare(a.Name, b.Name) }),
	}
	if !igp {
		c.NIFT = n.domain.NIFT(node)
	}
	// Every node holds the domain: it computes its NIFT, its trees and its backup paths from it.
	c.Domain = n.nodes
	for i := range n.topology.Trees {
		if t := &n.topology.Trees[i]; t.StartsAt(s.Node) {
			c.Trees = append(c.Trees, &t.From(node).Tree)
		}
	}
	slices.SortFunc(c.Trees, func(a, b *config.Tree) int { return cmp.Compare(a.Name, b.Name) })
	return c
}

func (s *linkedNode) interfaces() []config.Interface {
	var list []config.Interface
	for _, p := range s.adjacencies {
		list = append(list, config.Interface{Name: p.Interface, Membership: config.DefaultMembership()})
	}
	for _, name := range s.CustomerInterfaces {
		membership, own := config.DefaultMembership(), s.Customers[name]
		membership.Enabled, membership.FastLeave = s.Membership, own.FastLeave
		list = append(list, config.Interface{
			Name: name, Customer: true, AcceptTTL1: own.AcceptTTL1, Boundary: own.Boundary, Membership: membership,
			Upstream: own.Upstream, NoRouterDiscovery: own.NoRouterDiscovery, SenderRate: own.SenderRate,
		})
	}
	if s.LocalBoundary != nil {
		list = append(list, config.Interface{Name: s.LocalInterface, Customer: true, Boundary: *s.LocalBoundary, Membership: config.DefaultMembership()})
	}
	slices.SortFunc(list, func(a, b config.Interface) int { return cmp.Compare(a.Name, b.Name) })
	list = slices.CompactFunc(list, func(a, b config.Interface) bool { return a.Name == b.Name })
	given := s.mayBeAbsent()
	for i := range list {
		list[i].MayBeAbsent = given[list[i].Name]
	}
	return list
}

// MayBeAbsent returns the may-be-absent setting of each of a node's interfaces for which the file gives one.
func (n *Network) MayBeAbsent(node string) map[string]bool { return n.byName[node].mayBeAbsent() }

func (s *linkedNode) mayBeAbsent() map[string]bool {
	given := map[string]bool{}
	add := func(device string, own *bool) {
		if value := cmp.Or(own, s.MayBeAbsent); value != nil {
			given[device] = given[device] || *value // links may share an interface
		}
	}
	for _, p := range s.adjacencies {
		add(p.Interface, p.mayBeAbsent)
	}
	for _, name := range s.CustomerInterfaces {
		add(name, s.Customers[name].MayBeAbsent)
	}
	return given
}

// Links returns the link table of one of the topology's nodes, by ascending number.
func (n *Network) Links(node string) []fib.Link {
	s := n.byName[node]
	var links []fib.Link
	for _, p := range s.adjacencies {
		to := p.neighbor
		links = append(links, fib.Link{
			Number: p.Number, Type: to.linkType(), Interface: p.Interface,
			NeighborAddress: to.Address, NeighborIndex: to.Index, Encapsulation: to.Receives,
		})
		if to.Role != config.RoleClient {
			links[len(links)-1].BFD = n.topology.BFD
		}
	}
	if s.LocalLink != 0 {
		links = append(links, fib.Link{Number: s.LocalLink, Type: sdk.LinkLocal})
	}
	if s.SplitLink != 0 {
		links = append(links, fib.Link{Number: s.SplitLink, Type: sdk.LinkSplit})
	}
	slices.SortFunc(links, func(a, b fib.Link) int { return cmp.Compare(a.Number, b.Number) })
	return links
}
