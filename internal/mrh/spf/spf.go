// Package spf computes paths through the network: each node's node index forwarding
// table (NIFT), and the multicast trees that the schemes encode.
package spf

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A Domain is the graph of all nodes and links, validated and immutable. It is safe
// for concurrent use.
type Domain struct {
	nodes   []*node // by ascending index
	byName  map[string]*node
	byIndex map[sdk.NodeIndex]*node
	// hasLinks is false if the domain lists only nodes, which is enough for a best-effort
	// scheme.
	hasLinks    bool
	hasDisabled bool

	mu        sync.Mutex
	cache     map[routesKey]routes
	redundant map[*node]*redundantTrees // by ingress
}

type node struct {
	*config.DomainNode
	id      int // position in Domain.nodes
	maxLink sdk.LinkNumber
	links   []link // by ascending number
	// in is one of the links that lead here. They all have the same type.
	in *link
}

type link struct {
	config.DomainLink
	from, to *node
}

// isLeaf reports whether the links to n have type egress, so that no path continues
// beyond it.
func (n *node) isLeaf() bool { return n.in != nil && n.in.Type == sdk.LinkEgress }

// New checks the nodes, which the caller must not change afterwards.
func New(nodes []*config.DomainNode) (*Domain, error) {
	d := &Domain{
		byName:    make(map[string]*node, len(nodes)),
		byIndex:   make(map[sdk.NodeIndex]*node, len(nodes)),
		cache:     map[routesKey]routes{},
		redundant: map[*node]*redundantTrees{},
	}
	byAddress := make(map[netip.Addr]*node, len(nodes))
	for _, n := range slices.SortedStableFunc(slices.Values(nodes), func(a, b *config.DomainNode) int { return cmp.Compare(a.Index, b.Index) }) {
		if err := d.addNode(&node{DomainNode: n, id: len(d.nodes)}, byAddress); err != nil {
			return nil, &NodeError{n.Name, err}
		}
	}
	for _, n := range d.nodes {
		if err := d.addLinks(n); err != nil {
			return nil, &NodeError{n.Name, err}
		}
	}
	return d, nil
}

// A NodeError is why [New] refused a node.
type NodeError struct {
	Node string
	Err  error
}

func (e *NodeError) Error() string { return fmt.Sprintf("node %q: %v", e.Node, e.Err) }
func (e *NodeError) Unwrap() error { return e.Err }

// Node returns the node of that name, or nil.
func (d *Domain) Node(name string) *config.DomainNode {
	if n := d.byName[name]; n != nil {
		return n.DomainNode
	}
	return nil
}

// NodeAt returns the node of that index, or nil.
func (d *Domain) NodeAt(index sdk.NodeIndex) *config.DomainNode {
	if n := d.byIndex[index]; n != nil {
		return n.DomainNode
	}
	return nil
}

func (d *Domain) unknownNode(name string) error {
	return fmt.Errorf("%q is not in the domain%s", name, suggest.Names(name, maps.Keys(d.byName)))
}

func (d *Domain) addNode(n *node, byAddress map[netip.Addr]*node) error {
	switch {
	case d.byName[n.Name] != nil:
		return errors.New("listed twice")
	case n.Index == 0 || n.Index > sdk.MaxNodeIndex:
		return fmt.Errorf("node indexes run from 1 to %d", sdk.MaxNodeIndex)
	case d.byIndex[n.Index] != nil:
		return fmt.Errorf("index %d is also that of %q", n.Index, d.byIndex[n.Index].Name)
	case n.Address.IsValid() && byAddress[n.Address] != nil:
		return fmt.Errorf("address %s is also that of %q", n.Address, byAddress[n.Address].Name)
	case n.Role == config.RoleClient && n.LocalLink != 0:
		return errors.New("a client has no local link")
	case n.Role == config.RoleClient && n.SplitLink != 0:
		return errors.New("a client has no split link")
	}
	d.nodes = append(d.nodes, n)
	d.byName[n.Name], d.byIndex[n.Index], byAddress[n.Address] = n, n, n
	return nil
}

func (d *Domain) addLinks(n *node) error {
	n.links = make([]link, len(n.Links))
	for i, l := range n.Links {
		l.Cost = max(l.Cost, 1)
		n.links[i] = link{l, n, d.byName[l.Neighbor]}
		d.hasLinks, d.hasDisabled = true, d.hasDisabled || l.Disabled
	}
	slices.SortFunc(n.links, func(a, b link) int { return cmp.Compare(a.Number, b.Number) })
	n.maxLink = n.LocalLink
	for i := range n.links {
		l := &n.links[i]
		if i > 0 && l.Number == n.links[i-1].Number {
			return fmt.Errorf("link %d: listed twice", l.Number)
		}
		if err := l.check(); err != nil {
			return fmt.Errorf("link %d: %w", l.Number, err)
		}
		l.to.in, n.maxLink = l, max(n.maxLink, l.Number)
	}
	switch {
	case max(n.maxLink, n.SplitLink, n.MaxLink) > sdk.MaxLinkNumber:
		return fmt.Errorf("link numbers run from 1 to %d", sdk.MaxLinkNumber)
	case n.LocalLink != 0 && n.LocalLink == n.SplitLink:
		return fmt.Errorf("link %d is both the local and the split link", n.LocalLink)
	case n.MaxLink != 0 && n.maxLink > n.MaxLink:
		return fmt.Errorf("link %d is above the max-link-number of %d", n.maxLink, n.MaxLink)
	}
	n.maxLink = max(n.maxLink, n.MaxLink)
	return nil
}

func (l *link) check() error {
	switch {
	case l.Number == 0:
		return fmt.Errorf("link numbers run from 1 to %d", sdk.MaxLinkNumber)
	case l.Number == l.from.LocalLink:
		return errors.New("that number is also the local link's")
	case l.Number == l.from.SplitLink:
		return errors.New("that number is also the split link's")
	case l.to == nil:
		return fmt.Errorf("the neighbor %q is not in the domain", l.Neighbor)
	case l.to == l.from:
		return errors.New("leads back to the node itself")
	case l.Type != sdk.LinkP2P && l.Type != sdk.LinkEgress:
		return errors.New("a link to a neighbor has type p2p or egress")
	case l.Type != sdk.LinkEgress && l.to.Role == config.RoleClient:
		return fmt.Errorf("the link to the client %q must have type egress", l.Neighbor)
	case l.Type == sdk.LinkEgress && l.to.Role == config.RoleTransit:
		return fmt.Errorf("a link of type egress cannot lead to the transit node %q", l.Neighbor)
	case l.to.in != nil && l.to.in.Type != l.Type:
		return fmt.Errorf("link %d of %q leads to %q with another type; a node is always a leaf (egress) or never (p2p)",
			l.to.in.Number, l.to.in.from.Name, l.Neighbor)
	}
	return nil
}
