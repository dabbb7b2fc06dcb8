package spf

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// maxListed bounds the nodes that one message names.
const maxListed = 64

// A ComputedTree is a configured tree with its paths resolved, ready to encode.
type ComputedTree struct {
	// Root is the ingress. It has no branches if no egress is reached.
	Root *sdk.Node
	// Degraded names the egresses that were left out, and the explicit paths that were not
	// followed, because of a failure. It is empty if there are none.
	Degraded string
	// Shared is set for a tree of a disjoint pair.
	Shared Shared
}

// Tree computes a tree for a scheme. An explicit-tree scheme gets every node on the
// paths. A best-effort scheme gets the two levels that [sdk.Node] describes, built
// with nextHop, which looks an egress up in the ingress's NIFT and returns zero if it
// has no entry.
//
// Disabled links and missing NIFT entries give a degraded tree. Anything that would be
// wrong even with every link up is an error.
func (d *Domain) Tree(ingress string, tree *config.Tree, info sdk.Info, nextHop func(sdk.NodeIndex) sdk.NodeIndex) (ComputedTree, error) {
	return d.TreeWithPartner(ingress, tree, nil, info, nextHop)
}

// TreeWithPartner is [Domain.Tree] for a tree that may be one of a disjoint pair. partner is
// what [Partners] found for it, or nil.
func (d *Domain) TreeWithPartner(ingress string, tree, partner *config.Tree, info sdk.Info, nextHop func(sdk.NodeIndex) sdk.NodeIndex) (ComputedTree, error) {
	t, paths, err := d.newTreeBuilder(ingress, tree)
	if err != nil {
		return ComputedTree{}, err
	}
	var shared Shared
	switch {
	case partner != nil:
		shared, err = t.buildPaired(tree, partner, info)
	case info.NeedsNIFT:
		err = t.buildBestEffort(paths, info.Name, nextHop)
	default:
		shortest := d.routesFrom(t.ingress, false)
		err = t.buildExplicit(paths, func(n *node) *link { return shortest[n.id].last })
	}
	if err != nil {
		return ComputedTree{}, err
	}
	sortBranches(t.root)
	return ComputedTree{Root: t.root, Degraded: strings.Join(t.degraded, "; "), Shared: shared}, nil
}

// Check finds the errors of [Domain.Tree] that need no search of the network: all but an
// unreachable egress, and those that depend on the scheme.
func (d *Domain) Check(ingress string, tree *config.Tree) error {
	_, _, err := d.newTreeBuilder(ingress, tree)
	return err
}

func (d *Domain) newTreeBuilder(ingress string, tree *config.Tree) (*treeBuilder, []path, error) {
	root := d.byName[ingress]
	switch {
	case root == nil:
		return nil, nil, fmt.Errorf("the ingress %w", d.unknownNode(ingress))
	case root.Role != config.RoleEdge:
		return nil, nil, fmt.Errorf("the ingress %q is not an edge node", ingress)
	}
	t := &treeBuilder{Domain: d, ingress: root, root: root.treeNode()}
	if err := t.setEgresses(tree.Egresses); err != nil {
		return nil, nil, err
	}
	paths, err := d.resolvePaths(root, tree.Paths)
	return t, paths, err
}

// A treeBuilder builds one ComputedTree.
type treeBuilder struct {
	*Domain
	ingress  *node
	egresses []*node // by ascending index, without the ingress
	root     *sdk.Node
	degraded []string
}

func byID(a, b *node) int { return cmp.Compare(a.id, b.id) }

func (t *treeBuilder) setEgresses(names []string) error {
	t.egresses = make([]*node, 0, len(names))
	for _, name := range names {
		switch n := t.byName[name]; {
		case n == nil:
			return fmt.Errorf("the egress %w", t.unknownNode(name))
		case n.Role == config.RoleTransit:
			return fmt.Errorf("the transit node %q cannot be an egress", name)
		case n != t.ingress:
			t.egresses = append(t.egresses, n)
		}
	}
	slices.SortFunc(t.egresses, byID)
	t.egresses = slices.Compact(t.egresses)
	return nil
}

func (t *treeBuilder) isEgress(n *node) bool {
	_, found := slices.BinarySearchFunc(t.egresses, n, byID)
	return found
}

// usable returns the paths that lead to an egress and have every link up. It notes
// those with a link down as degraded.
func (t *treeBuilder) usable(paths []path) []path {
	var up []path
	for _, path := range paths {
		if !t.isEgress(path.egress()) {
			continue
		}
		if l := path.firstDisabled(); l == nil {
			up = append(up, path)
		} else if len(t.degraded) < maxListed {
			t.degraded = append(t.degraded, fmt.Sprintf("the path to %q falls back to the shortest, as link %d of %q is down",
				path.egress().Name, l.Number, l.from.Name))
		}
	}
	return up
}

// buildExplicit follows the given paths, and for the other egresses the link into each node.
func (t *treeBuilder) buildExplicit(paths []path, into func(*node) *link) error {
	onTree := make(map[*node]*sdk.Node, 2*len(t.egresses))
	onTree[t.ingress] = t.root
	grow := func(l *link) {
		if onTree[l.to] == nil {
			onTree[l.to] = branch(onTree[l.from], sdk.Link{Number: l.Number, Type: l.Type}, l.to)
		}
	}
	for _, path := range t.usable(paths) {
		for _, l := range path {
			grow(l)
		}
	}
	var cutOff []*node
	var tail path
	for _, egress := range t.egresses {
		if into(egress) == nil {
			cutOff = append(cutOff, egress)
			continue
		}
		// Follow the path back only to the first node that is already on the tree, so
		// that no node gets two parents.
		tail = tail[:0]
		for n := egress; onTree[n] == nil; n = into(n).from {
			tail = append(tail, into(n))
		}
		for _, l := range slices.Backward(tail) {
			grow(l)
		}
		onTree[egress].Egress = true
	}
	t.noteOmitted(cutOff, "links that are down cut off")
	return t.checkReachable(cutOff)
}

func (t *treeBuilder) buildBestEffort(paths []path, scheme string, nextHop func(sdk.NodeIndex) sdk.NodeIndex) error {
	for _, path := range paths {
		if err := path.checkShortest(t.routesFrom(t.ingress, true), scheme); err != nil {
			return err
		}
	}
	t.usable(paths) // only to note the paths that are down
	hops := map[sdk.NodeIndex]*sdk.Node{}
	var missing []*node
	for _, egress := range t.egresses {
		index := nextHop(egress.Index)
		if index == 0 {
			missing = append(missing, egress)
			continue
		}
		if hops[index] == nil {
			hops[index] = branch(t.root, sdk.Link{}, t.nodeAt(index))
		}
		to := hops[index]
		if index != egress.Index {
			to = branch(to, sdk.Link{}, egress)
		}
		to.Egress = true
	}
	t.noteOmitted(missing, "the NIFT has no entry for")
	if !t.hasLinks {
		return nil
	}
	return t.checkReachable(missing)
}

// nodeAt returns the node with an index, or a placeholder for a next hop that the
// domain does not list.
func (d *Domain) nodeAt(index sdk.NodeIndex) *node {
	if n := d.byIndex[index]; n != nil {
		return n
	}
	return &node{DomainNode: &config.DomainNode{Name: fmt.Sprintf("node %d", index), Index: index}}
}

func (t *treeBuilder) noteOmitted(egresses []*node, why string) {
	if len(egresses) > 0 {
		t.degraded = append(t.degraded, why+" "+list(egresses))
	}
}

// checkReachable returns an error for the egresses that would be unreachable even with
// every link up.
func (t *treeBuilder) checkReachable(egresses []*node) error {
	egresses = slices.DeleteFunc(egresses, func(n *node) bool { return t.routesFrom(t.ingress, true)[n.id].last != nil })
	if len(egresses) > 0 {
		return fmt.Errorf("unreachable from %q: %s", t.ingress.Name, list(egresses))
	}
	return nil
}

func (n *node) treeNode() *sdk.Node {
	return &sdk.Node{Name: n.Name, Index: n.Index, LocalLink: n.LocalLink, SplitLink: n.SplitLink, MaxLink: n.maxLink}
}

// branch adds n to the tree as a child of parent, and returns the child.
func branch(parent *sdk.Node, l sdk.Link, n *node) *sdk.Node {
	l.Neighbor = n.Index
	if n.Role == config.RoleClient {
		l.Type, l.Client = sdk.LinkEgress, true
	}
	child := n.treeNode()
	parent.Branches = append(parent.Branches, sdk.Branch{Link: l, To: child})
	return child
}

func sortBranches(n *sdk.Node) {
	slices.SortFunc(n.Branches, func(a, b sdk.Branch) int {
		return cmp.Or(cmp.Compare(a.Link.Number, b.Link.Number), cmp.Compare(a.To.Index, b.To.Index))
	})
	for _, b := range n.Branches {
		sortBranches(b.To)
	}
}

func list(nodes []*node) string {
	var names []string
	for _, n := range nodes {
		names = append(names, n.Name)
	}
	return List(names)
}

// List writes the names of nodes for a message.
func List(names []string) string {
	var quoted []string
	for _, name := range names[:min(len(names), maxListed)] {
		quoted = append(quoted, strconv.Quote(name))
	}
	if len(names) > maxListed {
		return fmt.Sprintf("%s and %d more", strings.Join(quoted, ", "), len(names)-maxListed)
	}
	return strings.Join(quoted, ", ")
}
