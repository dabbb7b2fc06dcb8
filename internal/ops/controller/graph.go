package controller

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A graph is a domain as some nodes hold it, but for which links are enabled. There is
// more than one only during an apply, or after one that did not reach every node.
// It is guarded by controller.mu.
type graph struct {
	digest graphDigest
	users  int
	nodes  []*config.DomainNode
	links  []link
	routes *routes
}

type graphDigest [sha256.Size]byte

// An end is a link as one of its nodes numbers it.
type end struct {
	node   string
	number sdk.LinkNumber
}

type link struct {
	// The number of b is zero if that node lists no link back, as a client does not.
	a, b            end
	failed, drained bool
}

func digestOf(nodes []*config.DomainNode) graphDigest {
	hash := sha256.New()
	for _, n := range withDisabled(nodes, nil) {
		fmt.Fprintf(hash, "%q%v", n.Name, *n)
	}
	return graphDigest(hash.Sum(nil))
}

// withDisabled returns a copy of the nodes in which just the given ends are disabled.
func withDisabled(nodes []*config.DomainNode, disabled map[end]bool) []*config.DomainNode {
	copies := make([]*config.DomainNode, len(nodes))
	for i, n := range nodes {
		copies[i] = new(*n)
		copies[i].Links = slices.Clone(n.Links)
		for j, l := range n.Links {
			copies[i].Links[j].Disabled = disabled[end{n.Name, l.Number}]
		}
	}
	return copies
}

// graphDiffers reports whether two reports' domains differ in more than which links are enabled.
func graphDiffers(before, after *datatree.Node) (differs bool) {
	datatree.Diff(before.Child("domain"), after.Child("domain"), func(_ datatree.Path, was, is *datatree.Node) bool {
		differs = differs || was == nil || is == nil || is.Schema().IsLeaf() && is.Schema().Name != "enabled"
		return !differs
	})
	return differs
}

// readGraph gives a worker the graph of the domain in its report.
func (c *controller) readGraph(w *worker) {
	schema := yangconv.Schema()
	decoded, err := new(yangconv.Decoder).Decode(schema.Select(yangconv.Path("domain")).Of(schema.Put(nil, w.report)))
	if err == nil && !slices.ContainsFunc(decoded.Domain, func(n *config.DomainNode) bool { return len(n.Links) > 0 }) {
		c.setGraph(w, nil)
		return
	}
	var g *graph
	if err == nil {
		g, err = c.graphOf(decoded.Domain)
	}
	if err != nil {
		c.log.Error("cannot compute paths in the node's domain", "node", w.name, "error", err)
	}
	c.setGraph(w, g)
}

func (c *controller) graphOf(nodes []*config.DomainNode) (*graph, error) {
	digest := digestOf(nodes)
	if g := c.graphs[digest]; g != nil {
		return g, nil
	}
	domain, err := spf.New(nodes)
	if err != nil {
		return nil, err
	}
	g := &graph{digest: digest, nodes: nodes, routes: newRoutes(domain, nil)}
	c.pairLinks(g)
	return g, nil
}

func (c *controller) setGraph(w *worker, g *graph) {
	old, common := w.graph, c.commonGraph()
	if w.graph = g; g != nil {
		g.users++
		c.graphs[g.digest] = g
	}
	if old != nil {
		if old.users--; old.users == 0 {
			delete(c.graphs, old.digest)
		}
	}
	w.repairBy(time.Now())
	if c.commonGraph() != common {
		for _, other := range c.workers {
			if other.graph == nil {
				other.repairBy(time.Now())
			}
		}
	}
}

// commonGraph returns the graph on which all nodes that hold a domain agree, or nil.
func (c *controller) commonGraph() *graph {
	if len(c.graphs) == 1 {
		for _, g := range c.graphs {
			return g
		}
	}
	return nil
}

// graphFor returns the graph that a node goes by, or nil. An earlier release's apply gave
// transit nodes no domain, so they follow the other nodes'.
func (c *controller) graphFor(w *worker) *graph {
	if w.report.Child("domain") == nil {
		return c.commonGraph()
	}
	return w.graph
}

// pairLinks joins the two directions of each link. A domain does not say which belong together
// where links are parallel, so those pair as in the topology file, or else by ascending number.
func (c *controller) pairLinks(g *graph) {
	domain, paired := g.routes.domain, map[end]bool{}
	find := func(from, to string, number sdk.LinkNumber) (config.DomainLink, bool) {
		if n := domain.Node(from); n != nil {
			for _, l := range n.Links {
				if l.Neighbor == to && !paired[end{from, l.Number}] && (number == 0 || number == l.Number) {
					return l, true
				}
			}
		}
		return config.DomainLink{}, false
	}
	g.links = nil
	add := func(a, b end, disabled bool) {
		paired[a], paired[b] = true, true
		g.links = append(g.links, link{a: a, b: b, failed: disabled}) // until one of its ends is heard
	}
	for _, l := range c.topology.Links {
		there, ok := find(l.A.Node, l.B.Node, l.A.Number)
		if _, back := find(l.B.Node, l.A.Node, l.B.Number); ok && back {
			add(end{l.A.Node, l.A.Number}, end{l.B.Node, l.B.Number}, there.Disabled)
		}
	}
	for _, n := range g.nodes {
		for _, l := range domain.Node(n.Name).Links {
			if from := (end{n.Name, l.Number}); !paired[from] {
				back, _ := find(l.Neighbor, n.Name, 0)
				add(from, end{l.Neighbor, back.Number}, l.Disabled)
			}
		}
	}
	for i := range g.links {
		g.links[i] = c.currentLink(g.links[i])
	}
	c.reroute(g, false)
}

// updateLinks takes in the status of one node's links.
func (c *controller) updateLinks(node string) {
	for _, g := range c.graphs {
		changed, failure := false, false
		for i, was := range g.links {
			if was.a.node != node && was.b.node != node {
				continue
			}
			if is := c.currentLink(was); is != was {
				g.links[i], changed, failure = is, true, failure || is.failed && !was.failed
				if c.started {
					c.log.Info("link changed", "a", is.a.node, "b", is.b.node, "up", !is.failed, "drained", is.drained)
				}
			}
		}
		if changed {
			c.reroute(g, failure)
		}
	}
}

// currentLink returns a link as its ends report it. It has failed if either says that it is
// not up, and stays as it was if neither gives a status.
func (c *controller) currentLink(l link) link {
	heard, failed := false, false
	l.drained = false
	for _, e := range []end{l.a, l.b} {
		w := c.workers[e.node]
		if w == nil {
			continue
		}
		entry := w.report.Child("links", "link").Entry(strconv.Itoa(int(e.number)))
		l.drained = l.drained || entry.Child("config", "drained").Value() == "true"
		if status := entry.Child("state", "oper-status").Value(); status != "" && w.connected {
			heard, failed = true, failed || status != "up"
		}
	}
	if heard {
		l.failed = failed
	}
	return l
}

// avoidedEnds returns the ends of the failed links, and of the drained links that no node
// needs to stay connected.
func avoidedEnds(links []link) map[end]bool {
	parent := map[string]string{} // a union-find structure of the nodes that are connected
	root := func(node string) string {
		for parent[node] != "" {
			if above := parent[parent[node]]; above != "" {
				parent[node] = above
			}
			node = parent[node]
		}
		return node
	}
	connects := func(l link) bool {
		a, b := root(l.a.node), root(l.b.node)
		if a != b {
			parent[a] = b
		}
		return a != b
	}
	for _, l := range links {
		if !l.failed && !l.drained {
			connects(l)
		}
	}
	avoided := map[end]bool{}
	for _, l := range links {
		if l.failed || l.drained && !connects(l) {
			avoided[l.a], avoided[l.b] = true, true
		}
	}
	return avoided
}
