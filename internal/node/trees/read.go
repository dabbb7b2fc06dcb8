//go:build linux

package trees

import (
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/routing"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// Changes are what has happened to a Table since they were last taken.
type Changes struct {
	// Datapath has the new tree of each range that has changed: nil if it has none, or forward.DynamicRange.
	Datapath forward.Trees
	// Names and Flows are those whose headers or status may differ.
	Names []string
	Flows []fib.Flow
	// Ranges names the dynamic ranges of those flows.
	Ranges map[string]bool
}

func (t *Table) note(e *entry) {
	if t.changes.Datapath == nil {
		t.changes.Datapath, t.changes.Ranges = forward.Trees{}, map[string]bool{}
	}
	switch {
	case !e.isFlow:
		t.changes.Names, t.changes.Datapath[e.variant.Of.Range()] = append(t.changes.Names, e.variant.Of.Name), nil
	case e.flow.Source.IsValid(): // one without a source is only for probes, and would take in every sender
		t.changes.Flows, t.changes.Datapath[e.flow.Range()] = append(t.changes.Flows, e.flow), nil
		if e.variant != nil {
			t.changes.Ranges[e.variant.key.name] = true
		}
	}
}

// HasChanges reports whether there may be any to take.
func (t *Table) HasChanges() bool { return t.changes.Datapath != nil }

// TakeChanges returns the changes since its last call.
func (t *Table) TakeChanges() Changes {
	changes := t.changes
	t.changes = Changes{}
	for key := range changes.Datapath {
		changes.Datapath[key] = t.forwarded(key)
	}
	return changes
}

func (t *Table) forwarded(key fib.Range) *forward.Tree {
	if c := t.result.TreeAt(key); c != nil {
		if e := t.configured[c.Name]; c.IsDynamicRange() {
			return forward.DynamicRange
		} else if e.tree != nil {
			return &forward.Tree{Tree: e.tree.Tree, Limits: e.tree.Limits}
		}
	}
	// A flow that waits for its plugin is left to its range, which holds the datagrams meanwhile.
	e := t.flows[fib.Flow{Source: key.Source.Addr(), Group: key.Group.Addr()}]
	if e == nil || e.flow.Range() != key || !key.Source.IsValid() || e.tree == nil || e.tree.WaitsForPlugin() && len(e.tree.Copies) == 0 {
		return nil
	}
	return &forward.Tree{Tree: e.tree.Tree, Limits: e.tree.Limits}
}

// Match returns the tree that a flow enters, and whether that is the flow's own and not the configured one. The
// tree may be nil.
func (t *Table) Match(flow fib.Flow) (tree *compile.Tree, isOwn bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if e := t.flows[flow]; e != nil && e.tree != nil {
		return e.tree, true
	}
	if c := t.result.Match(flow); c != nil {
		tree = t.configured[c.Name].tree
	}
	return tree, false
}

// Partition returns this node and the egresses that working links lead to, ascending. It returns
// nil if that is the whole domain, or if an IGP finds the paths. The caller must not change it.
func (t *Table) Partition() []sdk.NodeIndex {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.partition
}

func partitionOf(routes *routing.Routes) (indexes []sdk.NodeIndex) {
	egresses := 0
	for _, n := range routes.Nodes {
		if n.Role != config.RoleTransit {
			egresses++
		}
	}
	if len(routes.Computed) == egresses {
		return nil
	}
	for _, e := range routes.Computed {
		indexes = append(indexes, e.Index)
	}
	slices.Sort(indexes)
	return indexes
}

// Tree returns a configured tree, or nil.
func (t *Table) Tree(name string) *compile.Tree {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if e := t.configured[name]; e != nil {
		return e.tree
	}
	return nil
}

// Configured returns the configured trees, by name.
func (t *Table) Configured() map[string]*compile.Tree { return treesOf(t, &t.configured) }

// Flows returns the trees of the flows that have one.
func (t *Table) Flows() map[fib.Flow]*compile.Tree { return treesOf(t, &t.flows) }

func treesOf[K comparable](t *Table, entries *map[K]*entry) map[K]*compile.Tree {
	t.mu.RLock()
	defer t.mu.RUnlock()
	trees := make(map[K]*compile.Tree, len(*entries))
	for key, e := range *entries {
		if e.tree != nil {
			trees[key] = e.tree
		}
	}
	return trees
}

// Variants returns the trees of a dynamic range's flows. Flows with the same receivers share one.
func (t *Table) Variants(name string) (trees []*compile.Tree) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for v := range t.byName[name] {
		if v.Was != nil {
			trees = append(trees, v.Was)
		}
	}
	return trees
}
