// Package graphfile reads the nodes and links of the files that other tools write. Tools add
// attributes of their own, so unknown ones are ignored.
//
// Each reader takes the name of the attribute that holds a link's cost, or "" for "cost".
package graphfile

import (
	"cmp"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
)

// The readers stop as soon as a file exceeds one of these.
const (
	MaxNodes = 32767
	// MaxLinks counts both directions of a link, where a file lists both. It is what fits in our
	// YAML, where a link takes five values, and more than fits in a file of GML or GraphML.
	MaxLinks = yamldoc.MaxValues / 5
)

// A Graph is what a file says of a network, in the file's order.
type Graph struct {
	Nodes []Node
	Links []*Link
	// Warnings are each a [textfile.Error].
	Warnings []error
}

// A Node has a name that no other has, and coordinates as the file wrote them.
type Node struct {
	Line                      int
	Name, Latitude, Longitude string
}

// A Link joins two nodes.
type Link struct {
	Line int
	A, B End
	// directed marks an edge that may form one link with its opposite.
	directed bool
	// joined marks an edge that has become part of its opposite.
	joined bool
}

// An End is one end of a link.
type End struct {
	// Node is the node's id while the file is read, and then its name.
	Node      string
	Interface string
	// Cost is that of leaving the node by the link.
	Cost float64
}

// A node holds those attributes of a file's node that have a meaning here.
type node struct {
	line                int
	id, label, name     string
	latitude, longitude string
	// drawn is the text that a diagram shows on the node.
	drawn string
	// group marks a box that a diagram draws around other nodes.
	group bool
}

func (n *node) set(attribute, value string) {
	switch value = clean(value); strings.ToLower(attribute) {
	case "id":
		n.id = value
	case "label":
		n.label = value
	case "name":
		n.name = value
	case "latitude":
		n.latitude = value
	case "longitude":
		n.longitude = value
	case "lat":
		n.latitude = cmp.Or(n.latitude, value)
	case "lon":
		n.longitude = cmp.Or(n.longitude, value)
	}
}

func (n *node) title() string { return cmp.Or(n.label, n.name, n.drawn, n.id) }

// clean makes each run of white space one space, and normalizes the text to NFC.
func clean(text string) string {
	var words strings.Builder
	for word := range strings.FieldsSeq(text) {
		if word == text {
			return norm.NFC.String(text)
		}
		if words.Len() > 0 {
			words.WriteByte(' ')
		}
		words.WriteString(word)
	}
	return norm.NFC.String(words.String())
}

// An edge is a link as it is being read.
type edge struct {
	Link
	// cost is the text of the cost attribute. reverseCost, if set, replaces it from B to A.
	cost, reverseCost string
}

// A builder collects a file's nodes and edges.
type builder struct {
	costs    costReader
	nodes    map[string]*node // by id
	inOrder  []*node
	links    []*Link
	warnings []error
}

func newBuilder(cost string) *builder {
	return &builder{costs: newCostReader(cost), nodes: map[string]*node{}}
}

func errorf(line int, format string, args ...any) error {
	return textfile.Errorf(line, 0, format, args...)
}

func (b *builder) warnf(line int, format string, args ...any) {
	const maxWarnings = 100
	if len(b.warnings) < maxWarnings {
		b.warnings = append(b.warnings, errorf(line, format, args...))
	}
}

func (b *builder) addNode(n node) error {
	switch {
	case n.id == "":
		return errorf(n.line, "a node needs an id")
	case b.nodes[n.id] != nil:
		return errorf(n.line, "the node id %.40q is given twice", n.id)
	case len(b.nodes) == MaxNodes:
		return errorf(n.line, "more than the limit of %d nodes", MaxNodes)
	}
	b.nodes[n.id], b.inOrder = &n, append(b.inOrder, &n)
	return nil
}

func (b *builder) addEdge(e edge) error {
	if len(b.links) == MaxLinks {
		return errorf(e.Line, "more than the limit of %d links", MaxLinks)
	}
	if err := b.costs.read(&e); err != nil {
		return err
	}
	l := e.Link
	l.A.Node, l.B.Node = clean(l.A.Node), clean(l.B.Node)
	b.links = append(b.links, &l)
	return nil
}

func (b *builder) graph() (*Graph, error) {
	g, titles := &Graph{}, map[string]int{}
	for _, n := range b.inOrder {
		if !n.group {
			titles[n.title()]++
		}
	}
	names := make(map[string]string, len(b.nodes))
	for _, n := range b.inOrder {
		if n.group {
			continue
		}
		if names[n.id] = n.title(); titles[n.title()] > 1 {
			names[n.id] += "#" + n.id
		}
		g.Nodes = append(g.Nodes, Node{n.line, names[n.id], n.latitude, n.longitude})
	}
	for _, l := range b.links {
		switch source, target := b.nodes[l.A.Node], b.nodes[l.B.Node]; {
		case source == nil:
			return nil, errorf(l.Line, "the edge's source %.40q is no node's id", l.A.Node)
		case target == nil:
			return nil, errorf(l.Line, "the edge's target %.40q is no node's id", l.B.Node)
		case source.group || target.group:
			b.warnf(l.Line, "ignoring the edge from %.40q to %.40q: a group box is no router", source.title(), target.title())
		default:
			l.A.Node, l.B.Node = names[source.id], names[target.id]
			g.Links = append(g.Links, l)
		}
	}
	g.Links = joinOpposites(g.Links)
	warnings, err := b.costs.finish()
	g.Warnings = append(warnings, b.warnings...)
	return g, err
}

// joinOpposites makes one link of a directed edge and an earlier one that runs the other way.
// It takes one node's edges at a time, which needs far less memory than all at once.
func joinOpposites(links []*Link) []*Link {
	byNode := map[string][]*Link{}
	for _, l := range links {
		if lower := min(l.A.Node, l.B.Node); l.directed {
			byNode[lower] = append(byNode[lower], l)
		}
	}
	for _, edges := range byNode {
		// Equal costs go first, so that parallel links of different costs stay apart.
		joinPairs(edges, true)
		joinPairs(edges, false)
	}
	return slices.DeleteFunc(links, func(l *Link) bool { return l.joined })
}

func joinPairs(edges []*Link, equalCosts bool) {
	type direction struct {
		from, to string
		cost     float64
	}
	unpaired := make(map[direction][]*Link, len(edges))
	for _, l := range edges {
		own := direction{from: l.A.Node, to: l.B.Node}
		if equalCosts {
			own.cost = l.A.Cost
		}
		opposite := direction{own.to, own.from, own.cost}
		switch earlier := unpaired[opposite]; {
		case !l.directed || l.joined:
		case len(earlier) == 0:
			unpaired[own] = append(unpaired[own], l)
		default:
			first := earlier[0]
			first.directed, l.joined, first.B.Cost, unpaired[opposite] = false, true, l.A.Cost, earlier[1:]
			first.A.Interface, first.B.Interface = cmp.Or(first.A.Interface, l.B.Interface), cmp.Or(first.B.Interface, l.A.Interface)
		}
	}
}
