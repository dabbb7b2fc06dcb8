// Package svg lays out a network, and draws a trace on it as SVG.
package svg

import (
	"fmt"
	"slices"

	"golang.org/x/text/width"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// Lengths are in pixels.
const (
	nodeHeight = 24
	tagHeight  = 16
	// charWidth is enough for the average letter of any common sans-serif font.
	charWidth  = 7.6
	maxNameLen = 24
)

// An activity is what a node does in the trace. A node with several shows the last in this list.
type activity uint8

const (
	idle activity = iota
	forwards
	delivers
	starts
	drops
)

type node struct {
	*topology.Node
	activity activity
	at       r2.Vec
	edges    []*edge
	radius   r2.Vec // half the width and height
}

type edge struct {
	from, to *node
	// headers holds the length of each copy's header. It is empty off the tree.
	headers []int
	// bend is how far the middle of the edge is from a straight line.
	bend float64
	// tag is the center of the box that holds the label.
	tag r2.Vec
}

type scene struct {
	nodes []*node
	edges []*edge
	start *node
}

// SVG draws every node and link, with the trace's tree highlighted and the
// header bytes on each of its links. It is a map if most nodes have a location.
func SVG(t *topology.Topology, trace *offline.Trace) []byte {
	s := newScene(t, trace)
	s.layOut()
	s.placeTags()
	return s.svg(trace.Summary())
}

// A Layout has a place for each of a topology's nodes, and for each link the control point of its
// quadratic Bézier curve.
type Layout struct {
	Places   []r2.Vec `json:"places"`
	Controls []r2.Vec `json:"controls"`
}

// LayOut returns the layout that SVG gives a trace that starts at the first node and goes nowhere.
func LayOut(t *topology.Topology) Layout {
	s := newScene(t, &offline.Trace{Start: t.Nodes[0].Name})
	s.layOut()
	var l Layout
	for _, n := range s.nodes {
		l.Places = append(l.Places, n.at)
	}
	for _, e := range s.edges {
		l.Controls = append(l.Controls, e.control())
	}
	return l
}

func (s *scene) layOut() {
	switch {
	case s.isMap():
		s.layOutMap()
	case s.isLarge() || slices.ContainsFunc(s.edges, (*edge).onTree):
		s.layOutLevels()
	default:
		s.layOutLevels()
		s.relax()
	}
	s.bendEdges()
}

func newScene(t *topology.Topology, trace *offline.Trace) *scene {
	s, byName := &scene{}, map[string]*node{}
	for i := range t.Nodes {
		n := &node{Node: &t.Nodes[i]}
		n.radius = r2.Vec{X: max(textWidth(n.label())/2+8, nodeHeight*2/3), Y: nodeHeight / 2}
		s.nodes, byName[n.Name] = append(s.nodes, n), n
	}
	type linkEnd struct {
		node   string
		number sdk.LinkNumber
	}
	byEnd := map[linkEnd]*edge{}
	for _, l := range t.Links {
		e := &edge{from: byName[l.A.Node], to: byName[l.B.Node]}
		e.from.edges, e.to.edges, s.edges = append(e.from.edges, e), append(e.to.edges, e), append(s.edges, e)
		byEnd[linkEnd{l.A.Node, l.A.Number}], byEnd[linkEnd{l.B.Node, l.B.Number}] = e, e
	}
	for _, h := range trace.Hops {
		e := byEnd[linkEnd{h.From, h.Link}]
		if len(e.headers) == 0 {
			e.from, e.to = byName[h.From], byName[h.To]
		}
		e.headers, byName[h.To].activity = append(e.headers, len(h.Header)), forwards
	}
	for _, name := range trace.Delivered {
		byName[name].activity = delivers
	}
	s.start = byName[trace.Start]
	s.start.activity = starts
	for _, d := range trace.Dropped {
		byName[d.Node].activity = drops
	}
	return s
}

// isLarge reports whether the scene is too large for the layout steps that take quadratic time.
func (s *scene) isLarge() bool { return len(s.nodes) > 1000 || len(s.edges) > 4000 }

func (n *node) label() string {
	if name := []rune(n.Name); len(name) > maxNameLen {
		return string(name[:maxNameLen-1]) + "…"
	}
	return n.Name
}

func (e *edge) onTree() bool { return len(e.headers) > 0 }

func (e *edge) other(n *node) *node {
	if e.from == n {
		return e.to
	}
	return e.from
}

// label is the header's length, or the number of packets and their longest.
func (e *edge) label() string {
	switch longest := slices.Max(e.headers); {
	case len(e.headers) == 1:
		return fmt.Sprint(longest)
	case slices.Min(e.headers) == longest:
		return fmt.Sprintf("%d×%d", len(e.headers), longest)
	default:
		return fmt.Sprintf("%d×≤%d", len(e.headers), longest)
	}
}

func textWidth(text string) float64 {
	var chars float64
	for _, r := range text {
		chars++
		if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			chars++
		}
	}
	return chars * charWidth
}
