package topology

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
)

// maxTreeNodes bounds trees times nodes, since "egresses: all" makes a short
// line stand for the whole network.
const maxTreeNodes = 1 << 24

// A flow is the traffic that enters one tree.
type flow struct {
	ingress string
	fib.Range
}

var (
	groupPrefix  = prefix("a multicast group that may leave its link, or a prefix of such", config.HasRoutableGroup)
	sourcePrefix = prefix("a unicast address that may leave its link, or a prefix of such", func(p netip.Prefix) bool {
		return config.IsSourcePrefix(p) && (!p.IsSingleIP() || p.Addr().IsGlobalUnicast())
	})
)

func prefix(what string, accepts func(netip.Prefix) bool) reader[netip.Prefix] {
	return scalar(func(text string) (netip.Prefix, error) {
		p, err := config.ParsePrefix(strings.TrimSpace(text))
		if err == nil && !accepts(p) {
			err = notA(text, what)
		}
		return p, err
	})
}

func (r *resolver) resolveTrees() error {
	if limit := min(maxTrees, maxTreeNodes/len(r.nodes)); len(r.trees) > limit {
		return fmt.Errorf("%d trees; with %d nodes the limit is %d", len(r.trees), len(r.nodes), limit)
	}
	byName, byFlow, byRange := map[string]*fileTree{}, map[flow]*fileTree{}, map[fib.Range]*fileTree{}
	for _, t := range r.trees {
		if t.AllIngresses = t.Ingress == "all" && r.byName["all"] == nil; t.AllIngresses {
			t.Ingress = ""
		}
		if slices.Equal(t.Egresses, []string{"all"}) && r.byName["all"] == nil {
			t.allEgresses, t.Egresses = true, nil
		}
		f := flow{t.Ingress, t.Range()}
		if first := byName[t.Name]; first != nil {
			return t.errorf("tree %q is also on line %d", t.Name, first.line)
		}
		first := cmp.Or(byFlow[f], byFlow[flow{Range: f.Range}])
		if t.AllIngresses {
			first = byRange[f.Range]
		}
		if first != nil {
			return t.errorf("tree %q has the same ingress, source and group as %q", t.Name, first.Name)
		}
		if err := r.resolveTree(t); err != nil {
			return t.errorf("tree %q: %w", t.Name, err)
		}
		byName[t.Name], byFlow[f], byRange[f.Range] = t, t, t
		r.out.Trees = append(r.out.Trees, t.Tree)
	}
	r.warnOfIsolatedNodes()
	return r.checkPairs(byName)
}

// warnOfIsolatedNodes warns of edge nodes that a dynamic tree cannot reach. Any edge node may join such a
// tree, so checking its listed egresses is not enough.
func (r *resolver) warnOfIsolatedNodes() {
	i := slices.IndexFunc(r.trees, func(t *fileTree) bool { return t.Dynamic })
	if i < 0 || r.egresses.edgesConnected {
		return
	}
	t, components, sizes := r.trees[i], r.egresses.components, map[int]int{}
	edges := r.out.AllEgresses("")
	for _, name := range edges {
		sizes[components[name]]++
	}
	from := t.Ingress
	if t.AllIngresses {
		from = slices.MaxFunc(edges, func(a, b string) int { return cmp.Compare(sizes[components[a]], sizes[components[b]]) })
	}
	for _, name := range edges {
		if components[name] != components[from] {
			r.warn(r.byName[name].errorf("no links lead from %q to %q, so the tree %q cannot reach it", from, name, t.Name))
		}
	}
}

func (r *resolver) checkPairs(byName map[string]*fileTree) error {
	trees := make([]*config.Tree, len(r.trees))
	for i, t := range r.trees {
		trees[i] = &t.Tree.Tree
		switch named := byName[t.DisjointFrom]; {
		case t.DisjointFrom == "":
		case named == nil:
			return t.errorf("tree %q: disjoint-from %q: there is no such tree%s", t.Name, t.DisjointFrom, suggest.Names(t.DisjointFrom, maps.Keys(byName)))
		case t.AllIngresses || named.AllIngresses:
			return t.errorf("tree %q: disjoint-from %q: a pair has one ingress, not all", t.Name, named.Name)
		case t.IsDynamicRange() || named.IsDynamicRange():
			return t.errorf("tree %q: disjoint-from %q: a dynamic range cannot be one of a pair", t.Name, named.Name)
		case named.Ingress != t.Ingress:
			return t.errorf("tree %q: disjoint-from %q: a pair has one ingress, but these start at %q and %q", t.Name, named.Name, t.Ingress, named.Ingress)
		}
	}
	_, err := spf.Partners(trees)
	if bad, ok := errors.AsType[*spf.PairError](err); ok {
		return byName[bad.Tree].errorf("%w", err)
	}
	return err
}

// Partner returns the other tree of a disjoint pair, or nil.
func (t *Topology) Partner(tree *Tree) *config.Tree {
	for i := range t.Trees {
		if other := &t.Trees[i].Tree; other.Name == tree.DisjointFrom || other.DisjointFrom != "" && other.DisjointFrom == tree.Name {
			return other
		}
	}
	return nil
}

func (r *resolver) resolveTree(t *fileTree) error {
	switch {
	case t.Source.IsValid() && t.Source.Addr().Is4() != t.Group.Addr().Is4():
		return fmt.Errorf("the source %s and the group %s are of different address families", fib.FormatPrefix(t.Source), fib.FormatPrefix(t.Group))
	case t.AllIngresses && len(t.Paths) > 0:
		return errors.New("paths start at one node, so they cannot go with ingress: all")
	case !t.allEgresses && len(t.Egresses) == 0 && !t.Dynamic:
		return errors.New("needs egresses, or dynamic: true")
	}
	t.Scheme = cmp.Or(t.Scheme, bundled.DefaultScheme)
	// Check only the egresses and paths. Whether the scheme can encode the tree is not
	// known until its plugin runs.
	if err := r.egresses.resolve(t); err != nil {
		return err
	}
	// The paths form a tree, so two to the same egress are equal.
	slices.SortFunc(t.Paths, func(a, b []string) int { return cmp.Compare(a[len(a)-1], b[len(b)-1]) })
	t.Paths = slices.CompactFunc(t.Paths, slices.Equal)
	return nil
}
