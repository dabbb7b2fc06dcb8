package view

import (
	"cmp"
	"maps"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline/svg"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A graph is the nodes and links that the routers report. The other parts of the picture refer to both by position.
type graph struct {
	Nodes []graphNode `json:"nodes"`
	Links []graphLink `json:"links"`

	nodeAt map[string]int
	linkAt map[linkEnd]int
	names  map[sdk.NodeIndex]string
}

type graphNode struct {
	Name  string        `json:"name"`
	Index sdk.NodeIndex `json:"index"`
	// Client is set for a node that gets its copies without the MRH.
	Client bool `json:"client"`
}

// A graphLink's first end always has a number.
type graphLink [2]linkEnd

// A linkEnd has no number if its node does not report the link.
type linkEnd struct {
	Node   string         `json:"node"`
	Number sdk.LinkNumber `json:"number"`
}

func newGraph(routers map[string]router) *graph {
	g := &graph{Links: []graphLink{}, nodeAt: map[string]int{}, linkAt: map[linkEnd]int{}, names: map[sdk.NodeIndex]string{}}
	nodes, sorted := map[string]graphNode{}, slices.Sorted(maps.Keys(routers))
	for _, name := range sorted {
		nodes[name] = graphNode{Name: name}
		if t := routers[name].tables; t != nil && t.node.Index != 0 {
			nodes[name], g.names[t.node.Index] = graphNode{Name: name, Index: t.node.Index}, name
		}
	}
	slices.SortStableFunc(sorted, func(a, b string) int { return cmp.Compare(nodes[a].Index, nodes[b].Index) })
	// Nodes do not know the far end's number, so parallel links are paired in the order of their numbers.
	unpaired := map[[2]string][]int{}
	for _, name := range sorted {
		t := routers[name].tables
		if t == nil {
			continue
		}
		for _, l := range t.links {
			neighbor := cmp.Or(g.names[l.NeighborIndex], t.domainLink(l.Number).Neighbor, l.NeighborAddress.String())
			if !l.Carries() || neighbor == name {
				continue
			}
			if nodes[neighbor].Index == 0 {
				nodes[neighbor] = graphNode{neighbor, l.NeighborIndex, l.Encapsulation != fib.EncapMRH}
			}
			if waiting := unpaired[[2]string{neighbor, name}]; len(waiting) > 0 {
				g.Links[waiting[0]][1].Number, unpaired[[2]string{neighbor, name}] = l.Number, waiting[1:]
			} else {
				unpaired[[2]string{name, neighbor}] = append(unpaired[[2]string{name, neighbor}], len(g.Links))
				g.Links = append(g.Links, graphLink{{name, l.Number}, {Node: neighbor}})
			}
		}
	}
	g.Nodes = slices.SortedFunc(maps.Values(nodes), func(a, b graphNode) int {
		return cmp.Or(cmp.Compare(a.Index, b.Index), cmp.Compare(a.Name, b.Name))
	})
	for i, n := range g.Nodes {
		if g.nodeAt[n.Name] = i; n.Index != 0 {
			g.names[n.Index] = n.Name
		}
	}
	for i, l := range g.Links {
		if g.linkAt[l[0]] = i; l[1].Number != 0 {
			g.linkAt[l[1]] = i
		}
	}
	return g
}

func (g *graph) equal(other *graph) bool {
	return slices.Equal(g.Nodes, other.Nodes) && slices.Equal(g.Links, other.Links)
}

// position returns that of the link with this end, or -1.
func (g *graph) position(e linkEnd) int {
	if i, ok := g.linkAt[e]; ok {
		return i
	}
	return -1
}

// farEnd returns the other end of a link, or the zero linkEnd if there is no such link.
func (g *graph) farEnd(e linkEnd) linkEnd {
	i, ok := g.linkAt[e]
	switch {
	case !ok:
		return linkEnd{}
	case g.Links[i][0] == e:
		return g.Links[i][1]
	}
	return g.Links[i][0]
}

// neighbor returns the name of the node that a link of from, or a routed next hop, leads to.
func (g *graph) neighbor(from string, l fib.Link) string {
	return cmp.Or(g.farEnd(linkEnd{from, l.Number}).Node, g.names[l.NeighborIndex])
}

// A layout is a graph, ready to be drawn.
type layout struct {
	*graph
	svg.Layout
	Title string `json:"title"`
}

func (g *graph) layOut(title string, locations map[string]topology.Location) layout {
	t := new(topology.Topology)
	for _, n := range g.Nodes {
		node := topology.Node{Name: n.Name, Index: n.Index}
		if location, ok := locations[n.Name]; ok {
			node.Location = &location
		}
		t.Nodes = append(t.Nodes, node)
	}
	for _, l := range g.Links {
		t.Links = append(t.Links, topology.Link{A: topology.End{Node: l[0].Node}, B: topology.End{Node: l[1].Node}})
	}
	return layout{g, svg.LayOut(t), title}
}
