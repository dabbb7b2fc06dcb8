package controller

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const (
	// idleDelay is how long after a failure the nodes that no stream waits for are corrected.
	// Until then the processors are left to the others.
	idleDelay = 250 * time.Millisecond
	// orderTimeout bounds how long a NIFT entry waits for those further along its path.
	orderTimeout = 2 * time.Second
)

// routes are the paths through a graph while some of its links are avoided. They are safe for concurrent use.
type routes struct {
	domain  *spf.Domain
	avoided map[end]bool
	// orderUntil is set if the paths before these still work, as after a drain.
	orderUntil time.Time

	mu    sync.Mutex
	nifts map[string][]fib.NIFTEntry
}

func newRoutes(domain *spf.Domain, avoided map[end]bool) *routes {
	return &routes{domain: domain, avoided: avoided, nifts: map[string][]fib.NIFTEntry{}}
}

func (r *routes) nift(node string) []fib.NIFTEntry {
	r.mu.Lock()
	defer r.mu.Unlock()
	nift, known := r.nifts[node]
	if !known {
		nift = r.domain.NIFT(node)
		r.nifts[node] = nift
	}
	return nift
}

// path yields each node from one toward an egress, with its entry for that egress.
func (r *routes) path(from string, egress sdk.NodeIndex) iter.Seq2[string, fib.NIFTEntry] {
	return func(yield func(string, fib.NIFTEntry) bool) {
		for at := from; ; {
			nift := r.nift(at)
			i, found := slices.BinarySearchFunc(nift, egress, func(e fib.NIFTEntry, index sdk.NodeIndex) int { return cmp.Compare(e.Index, index) })
			if !found || nift[i].NextHopIndex == 0 || !yield(at, nift[i]) {
				return
			}
			for _, l := range r.domain.Node(at).Links {
				if l.Number == nift[i].Link {
					at = l.Neighbor
				}
			}
		}
	}
}

// reroute computes a graph's routes again, and schedules the repair of its nodes.
func (c *controller) reroute(g *graph, failure bool) {
	avoided, isFirst := avoidedEnds(g.links), g.routes.avoided == nil
	if !isFirst && maps.Equal(avoided, g.routes.avoided) {
		return
	}
	domain, err := spf.New(withDisabled(g.nodes, avoided))
	if err != nil {
		c.log.Error("cannot compute paths", "error", err)
		return
	}
	now := time.Now()
	g.routes = newRoutes(domain, avoided)
	if !failure && !isFirst {
		g.routes.orderUntil = now.Add(orderTimeout)
	}
	due := now
	if failure {
		c.repairStreams(g)
		due = now.Add(idleDelay)
	}
	for _, w := range c.workers {
		if c.graphFor(w) == g {
			w.repairBy(due)
		}
	}
}

// repairStreams schedules the nodes that streams wait for: each ingress, and the nodes on
// the new paths to its egresses whose entries for them differ.
func (c *controller) repairStreams(g *graph) {
	for _, ingress := range c.workers {
		egresses := ingress.egresses()
		if len(egresses) == 0 || ingress.graph != g {
			continue
		}
		ingress.repairBy(time.Now())
		if !hasStaticNIFT(ingress.report) {
			continue
		}
		for name := range egresses {
			egress := g.routes.domain.Node(name)
			if egress == nil {
				continue
			}
			for node, entry := range g.routes.path(ingress.name, egress.Index) {
				if w := c.workers[node]; w != nil && !hasEntry(w.report, entry) {
					w.repairBy(time.Now())
				}
			}
		}
	}
}

// egresses returns those of all the node's trees and flows.
func (w *worker) egresses() map[string]bool {
	names := map[string]bool{}
	for name := range w.treesTo {
		names[name] = true
	}
	for _, f := range w.flows {
		for _, name := range f.joined {
			names[name] = true
		}
	}
	return names
}

// isReady reports whether the nodes further along an entry's new path have theirs. Changing
// entries in that order makes no loop, and so loses no packet (compare RFC 6976).
func (c *controller) isReady(w *worker, r *routes, e fib.NIFTEntry) bool {
	for node, entry := range r.path(w.name, e.Index) {
		if next := c.workers[node]; next != nil && next != w && next.connected && !hasEntry(next.report, entry) {
			return false
		}
	}
	return true
}

// wakeOrdered wakes the workers that wait for another node's NIFT.
func (c *controller) wakeOrdered() {
	for _, w := range c.workers {
		if w.ordered {
			w.repairBy(time.Now())
		}
	}
}

func hasStaticNIFT(report *datatree.Node) bool {
	return report.Child("node", "config", "nift-from-routes").Value() != "true"
}

func hasEntry(report *datatree.Node, e fib.NIFTEntry) bool {
	have := report.Child("nift", "entry").Entry(strconv.Itoa(int(e.Index))).Child("config")
	return have != nil && number(have.Child("next-hop-index")) == int(e.NextHopIndex) && number(have.Child("link")) == int(e.Link)
}

// number returns the value of a numeric leaf or key, or 0 if it is absent.
func number(n *datatree.Node) int {
	if n == nil {
		return 0
	}
	value, _ := strconv.Atoi(n.Value()) // the schema has checked it
	return value
}
