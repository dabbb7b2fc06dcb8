package spf

import (
	"container/heap"
	"fmt"
	"math"
	"slices"
)

// A spanningTree is the link into each node, by id. It is nil at the ingress and where
// there is no path.
type spanningTree []*link

// redundantTrees are two spanning trees from one ingress, whose paths to any node share only
// the nodes and links that every path to it crosses: what RFC 7811 calls maximally redundant.
// They depend on no tree's egresses, so a join or a leave moves no other path.
type redundantTrees struct {
	// designed treats every link as up.
	designed [2]spanningTree
	// current differs from those trees only in the paths that cross a link that is down. Computing both trees
	// again could also move the surviving path, on which a receiver now depends.
	current [2]spanningTree
}

// sharingWeight exceeds the cost of any path, so that a path which shares less with the other tree always
// beats a cheaper one.
const sharingWeight = 1 << 41

func (d *Domain) redundantFrom(ingress *node) (*redundantTrees, error) {
	shortest := d.routesFrom(ingress, true)
	d.mu.Lock()
	defer d.mu.Unlock()
	if r := d.redundant[ingress]; r != nil {
		return r, nil
	}
	into, err := d.linksFrom(ingress, shortest)
	if err != nil {
		return nil, err
	}
	r := &redundantTrees{designed: d.design(ingress, into, shortest)}
	r.current = r.designed
	if d.hasDisabled {
		for s := range r.current {
			r.current[s] = d.repair(ingress, r.current[s], r.current[side(s).other()])
		}
	}
	if len(d.redundant) == maxCachedRoutes {
		clear(d.redundant)
	}
	d.redundant[ingress] = r
	return r, nil
}

// linksFrom returns the links, up or down, by which a path from the ingress may enter each node.
func (d *Domain) linksFrom(ingress *node, shortest routes) ([][]*link, error) {
	into := make([][]*link, len(d.nodes))
	for _, n := range d.nodes {
		for i := range n.links {
			l := &n.links[i]
			if !(routesKey{source: ingress, allLinksUp: true}).mayTake(l) || n != ingress && shortest[n.id].last == nil {
				continue
			}
			if n != ingress && !l.to.isLeaf() && l.to.linkTo(n) == nil {
				return nil, fmt.Errorf("a disjoint pair needs links in both directions, and link %d of %q has none back from %q", l.Number, n.Name, l.to.Name)
			}
			into[l.to.id] = append(into[l.to.id], l)
		}
	}
	return into, nil
}

func (d *Domain) design(ingress *node, into [][]*link, shortest routes) (trees [2]spanningTree) {
	order := newEarOrder(d.nodes, ingress, into, shortest)
	allowed := [2]map[*link]bool{{}, {}}
	for _, n := range order.ranked {
		for s, links := range order.linksInto(n) {
			for _, l := range links {
				allowed[s][l] = true
			}
		}
	}
	for s := range trees {
		trees[s] = make(spanningTree, len(d.nodes))
		trees[s].grow(ingress, func(l *link) (uint64, bool) { return 0, allowed[s][l] })
	}
	for _, n := range d.nodes {
		if n.isLeaf() {
			attachLeaf(trees, into[n.id])
		}
	}
	return trees
}

// attachLeaf gives each tree one of the links into a leaf, which may have several neighbors.
func attachLeaf(trees [2]spanningTree, into []*link) {
	best := uint64(math.MaxUint64)
	for _, a := range into {
		first := trees[ascending].pathBy(a)
		for _, b := range into {
			second := trees[descending].pathBy(b)
			if score := first.sharing(second)*sharingWeight + first.cost() + second.cost(); score < best {
				best, trees[ascending][a.to.id], trees[descending][b.to.id] = score, a, b
			}
		}
	}
}

// repair keeps each path of a tree that is up. It gives the other nodes new ones, and prefers
// those that share least with the partner's.
func (d *Domain) repair(ingress *node, tree, partner spanningTree) spanningTree {
	repaired := make(spanningTree, len(tree))
	intact := make([]bool, len(tree))
	for _, n := range d.nodes {
		intact[n.id] = tree.pathBy(tree[n.id]).firstDisabled() == nil
	}
	repaired.grow(ingress, func(l *link) (uint64, bool) {
		switch {
		case intact[l.to.id]:
			return 0, l == tree[l.to.id]
		case !(routesKey{source: ingress}).mayTake(l):
			return 0, false
		}
		return repaired.pathBy(l).sharing(partner.pathBy(partner[l.to.id])) * sharingWeight, true
	})
	return repaired
}

// grow fills in an empty tree by Dijkstra's algorithm. admit says whether a link may be
// used, and what penalty that carries for the node at its end alone.
func (t spanningTree) grow(ingress *node, admit func(*link) (penalty uint64, ok bool)) {
	distance, score, done := make([]uint64, len(t)), make([]uint64, len(t)), make([]bool, len(t))
	for queue := (candidateHeap{{ingress, 0}}); len(queue) > 0; {
		n := heap.Pop(&queue).(candidate).node
		if done[n.id] {
			continue
		}
		done[n.id] = true
		for i := range n.links {
			l := &n.links[i]
			if done[l.to.id] {
				continue
			}
			penalty, ok := admit(l)
			if via := distance[n.id] + uint64(l.Cost); ok && (t[l.to.id] == nil || via+penalty < score[l.to.id]) {
				t[l.to.id], distance[l.to.id], score[l.to.id] = l, via, via+penalty
				heap.Push(&queue, candidate{l.to, via + penalty})
			}
		}
	}
}

// pathBy returns the path that follows the tree and then takes last. It is empty if last is nil.
func (t spanningTree) pathBy(last *link) path {
	var p path
	for l := last; l != nil; l = t[l.from.id] {
		p = append(p, l)
	}
	slices.Reverse(p)
	return p
}

func (p path) cost() (sum uint64) {
	for _, l := range p {
		sum += uint64(l.Cost)
	}
	return sum
}

// common returns what two paths to one egress both cross, other than their ends.
func (p path) common(q path) (nodes []*node, links []*link) {
	entered := make(map[*node]*link, len(q))
	for _, l := range q {
		entered[l.to] = l
	}
	for i, l := range p {
		if entered[l.to] != nil && i < len(p)-1 {
			nodes = append(nodes, l.to)
		}
		// Only repaired paths can cross one link in opposite directions. The domain does not say
		// which of several parallel links belong together, so any of them counts.
		if back := entered[l.from]; entered[l.to] == l || back != nil && back.from == l.to {
			links = append(links, l)
		}
	}
	return nodes, links
}

func (p path) sharing(q path) uint64 {
	nodes, links := p.common(q)
	return uint64(len(nodes) + len(links))
}
