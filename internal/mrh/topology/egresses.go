package topology

import (
	"errors"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// An egressChecker checks trees without computing their paths, so that the time for a tree depends on its own
// length, not on the size of the network.
type egressChecker struct {
	domain     *spf.Domain
	components map[string]int
	// edgesTwice is the sorted edge nodes, repeated once. "Every edge node but this one" is then a contiguous
	// slice of it, so trees with "egresses: all" need no list of their own.
	edgesTwice     []string
	edgesConnected bool
}

func newEgressChecker(t *Topology, d *spf.Domain) *egressChecker {
	c := &egressChecker{domain: d, components: t.Components()}
	edges := slices.Sorted(slices.Values(t.AllEgresses("")))
	c.edgesTwice, c.edgesConnected = slices.Concat(edges, edges), len(edges) > 0 && c.reaches(edges[0], edges)
	return c
}

// resolve checks a tree's ingress, egresses and paths, and fills in "egresses: all".
func (c *egressChecker) resolve(t *fileTree) error {
	edges, ingress := c.edgesTwice[:len(c.edgesTwice)/2], t.Ingress
	if t.AllIngresses && len(edges) == 0 {
		return errors.New("ingress: all, but there is no edge node")
	} else if t.AllIngresses {
		ingress = edges[0]
	}
	if err := c.domain.Check(ingress, &t.Tree.Tree); err != nil {
		return err
	}
	switch i, _ := slices.BinarySearch(edges, ingress); {
	case !t.allEgresses:
		slices.Sort(t.Egresses)
		t.Egresses = slices.Compact(t.Egresses)
	case t.AllIngresses:
		t.Egresses = slices.Clip(edges)
	default:
		t.Egresses = slices.Clip(c.edgesTwice[i+1 : i+len(edges)])
	}
	needed := t.Egresses
	if t.allEgresses && c.edgesConnected {
		return nil
	} else if t.AllIngresses && len(needed) > 0 && !c.edgesConnected {
		needed = edges // each is an ingress that must reach the egresses
	}
	if c.reaches(ingress, needed) {
		return nil
	}
	_, unreachable := c.domain.Tree(ingress, &config.Tree{Egresses: needed}, sdk.Info{}, nil)
	return unreachable
}

func (c *egressChecker) reaches(from string, nodes []string) bool {
	own := c.components[from]
	return !slices.ContainsFunc(nodes, func(name string) bool { return c.components[name] != own })
}

// Components numbers the nodes so that two have the same number if links lead from one to the other.
func (t *Topology) Components() map[string]int {
	components, parent := make(map[string]int, len(t.Nodes)), make([]int, len(t.Nodes))
	for i, n := range t.Nodes {
		components[n.Name], parent[i] = i, i
	}
	root := func(i int) int {
		for ; parent[i] != i; i = parent[i] {
			parent[i] = parent[parent[i]]
		}
		return i
	}
	for _, l := range t.Links {
		a, b := root(components[l.A.Node]), root(components[l.B.Node])
		parent[max(a, b)] = min(a, b)
	}
	for name, i := range components {
		components[name] = root(i)
	}
	return components
}
