//go:build linux

// Package trees keeps track of the trees that start at a node: the configured ones, and one for each
// flow of a dynamic range. It says which need encoding and what the datapath must change, at a cost
// that follows the change and not the number of trees. It calls no plugin itself.
package trees

import (
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/routing"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// Joined says which other nodes want a flow, ascending. If that is not decided yet, the flow gets no tree.
type Joined func(fib.Flow) (nodes []sdk.NodeIndex, decided bool)

// A Table belongs to one goroutine. Others may call Match, Tree, Configured, Flows, Variants and Partition.
type Table struct {
	joined Joined
	result *compile.Result
	routes *routing.Routes

	variants map[variantKey]*variant
	// These have the variants that need encoding, by scheme. Those in missing have never been encoded.
	missing, stale map[string]set[*variant]
	// byGroup has the entries that follow joins.
	byGroup map[netip.Addr]set[*entry]
	changes Changes

	// mu guards these maps, partition, result and the tree of each entry and variant, against the other goroutines.
	mu         sync.RWMutex
	configured map[string]*entry
	flows      map[fib.Flow]*entry
	byName     map[string]set[*variant]
	partition  []sdk.NodeIndex
}

type set[T comparable] map[T]bool

// An entry is a configured tree or a flow.
type entry struct {
	flow    fib.Flow // whose joins it follows, if any
	isFlow  bool
	variant *variant
	// tree is the variant's or, while that has none, an earlier variant's.
	tree *compile.Tree
}

// A variant is a configured tree with one set of joined egresses. One host can start thousands of
// flows with the same receivers, and they share it.
type variant struct {
	compile.Request
	key   variantKey
	users set[*entry]
}

type variantKey struct{ name, joined string }

func keyOf(of *config.Tree, joined []sdk.NodeIndex) variantKey {
	var text []byte
	for _, index := range joined {
		text = binary.BigEndian.AppendUint16(text, uint16(index))
	}
	return variantKey{of.Name, string(text)}
}

// NewTable returns an empty Table.
func NewTable(joined Joined) *Table {
	return &Table{
		joined: joined, result: new(compile.Result), variants: map[variantKey]*variant{},
		missing: map[string]set[*variant]{}, stale: map[string]set[*variant]{}, byGroup: map[netip.Addr]set[*entry]{},
		configured: map[string]*entry{}, flows: map[fib.Flow]*entry{}, byName: map[string]set[*variant]{},
	}
}

func addTo[K, T comparable](sets map[K]set[T], key K, member T) {
	if sets[key] == nil {
		sets[key] = set[T]{}
	}
	sets[key][member] = true
}

func removeFrom[K, T comparable](sets map[K]set[T], key K, member T) {
	if delete(sets[key], member); len(sets[key]) == 0 {
		delete(sets, key)
	}
}

// Configure takes a new configuration, with the trees that were encoded for it.
func (t *Table) Configure(result *compile.Result, routes *routing.Routes, encoded []*compile.Tree) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.result, t.routes, t.partition = result, routes, partitionOf(routes)
	old := t.configured
	t.configured = make(map[string]*entry, len(old))
	for _, c := range result.Config.Trees {
		e := old[c.Name]
		if e != nil && e.variant.Of == c {
			delete(old, c.Name)
		} else {
			e = &entry{}
		}
		t.configured[c.Name] = e
	}
	for _, e := range old {
		if successor := result.TreeAt(e.variant.Of.Range()); successor != nil {
			t.configured[successor.Name].tree = e.tree // until its joined egresses are encoded
		}
		t.note(e)
		t.remove(e)
	}
	for _, c := range result.Config.Trees {
		if e := t.configured[c.Name]; e.variant == nil {
			if c.EgressMode == config.EgressesDynamic && !c.IsDynamicRange() {
				e.flow = fib.Flow{Source: c.Source.Addr(), Group: c.Group.Addr()}
				addTo(t.byGroup, e.flow.Group, e)
			}
			t.follow(e, c)
			t.note(e)
		}
	}
	for flow := range t.flows {
		t.setFlow(flow, true)
	}
	for _, tree := range encoded {
		t.accept(tree)
		if e := t.configured[tree.Of.Name]; e.tree == nil && len(tree.Joined) == 0 {
			e.tree = tree
		}
	}
	t.findStale()
}

// SetRoutes queues for encoding the trees that the new routes may change.
func (t *Table) SetRoutes(routes *routing.Routes) {
	if routes != t.routes {
		t.mu.Lock()
		t.routes, t.partition = routes, partitionOf(routes)
		t.mu.Unlock()
		t.findStale()
	}
}

// SetFlow starts a flow of a dynamic range, follows a change in who wants it, or ends it.
func (t *Table) SetFlow(flow fib.Flow, exists bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.setFlow(flow, exists)
}

func (t *Table) setFlow(flow fib.Flow, exists bool) {
	e, of := t.flows[flow], t.result.Match(flow)
	switch exists = exists && of != nil && of.IsDynamicRange(); {
	case exists && e == nil:
		e = &entry{flow: flow, isFlow: true}
		t.flows[flow] = e
		addTo(t.byGroup, flow.Group, e)
		fallthrough
	case exists:
		t.follow(e, of)
	case e != nil:
		t.note(e)
		t.remove(e)
		delete(t.flows, flow)
	}
}

// FollowGroups takes in a change of the joins of some groups.
func (t *Table) FollowGroups(groups []netip.Addr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, group := range groups {
		for e := range t.byGroup[group] {
			if e.isFlow {
				t.setFlow(e.flow, true)
			} else {
				t.follow(e, e.variant.Of)
			}
		}
	}
}

// FollowAll is FollowGroups for every group.
func (t *Table) FollowAll() { t.FollowGroups(slices.Collect(maps.Keys(t.byGroup))) }

// follow moves an entry to the variant that it needs now.
func (t *Table) follow(e *entry, of *config.Tree) {
	var joined []sdk.NodeIndex
	if e.flow.Group.IsValid() {
		var decided bool
		if joined, decided = t.joined(e.flow); !decided && e.isFlow && e.variant == nil {
			return
		}
	}
	key := keyOf(of, joined)
	v := t.variants[key]
	if v == nil {
		v = &variant{compile.Request{Of: of, Joined: joined}, key, set[*entry]{}}
		t.variants[key] = v
		addTo(t.byName, key.name, v)
		addTo(t.missing, of.Scheme, v)
	} else if v.Of != of {
		t.dequeue(v)
		v.Of = of // Configure then finds it stale
	}
	if v != e.variant {
		t.leave(e)
		e.variant, v.users[e] = v, true
		t.update(e)
	}
}

func (t *Table) remove(e *entry) {
	removeFrom(t.byGroup, e.flow.Group, e)
	t.leave(e)
}

func (t *Table) leave(e *entry) {
	if v := e.variant; v != nil {
		if delete(v.users, e); len(v.users) == 0 {
			t.dequeue(v)
			delete(t.variants, v.key)
			removeFrom(t.byName, v.key.name, v)
		}
	}
}

// update gives an entry its variant's tree. If that could not be encoded, the entry keeps its last headers.
func (t *Table) update(e *entry) {
	tree := e.variant.Was
	if tree == nil || tree == e.tree {
		return
	}
	if tree.Err != nil && len(tree.Copies) == 0 && e.tree != nil && len(e.tree.Copies) > 0 && !slices.Equal(e.tree.Joined, tree.Joined) {
		tree = new(*tree)
		tree.Tree, tree.Joined, tree.Limits = e.tree.Tree, e.tree.Joined, e.tree.Limits
	}
	was := e.tree
	if e.tree = tree; was == nil || was.Tree != tree.Tree || was.Degraded != tree.Degraded || !was.Shared.Equal(tree.Shared) ||
		was.Limits != tree.Limits || !slices.Equal(was.Egresses, tree.Egresses) || !slices.Equal(was.Joined, tree.Joined) {
		t.note(e)
	}
}
