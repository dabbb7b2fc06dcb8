package datatree

import (
	"cmp"
	"iter"
	"slices"
)

// A Node is a container, a list, a list entry, a leaf or a leaf-list. Its methods
// accept a nil receiver, and the slices that they return must not be changed.
type Node struct {
	schema *Schema
	kids   []*Node  // children by their schema's index, or a list's entries by ascending key
	values []string // a leaf's value, a leaf-list's values or an entry's keys
}

// Schema returns the schema of a node that is not nil.
func (n *Node) Schema() *Schema { return n.schema }

// Child descends through containers, to a list at most. It panics at a name that the schema lacks.
func (n *Node) Child(names ...string) *Node {
	for _, name := range names {
		if n == nil {
			return nil
		}
		n = n.kids[n.schema.mustChild(name).index]
	}
	return n
}

// Entries returns the entries of a list by ascending key.
func (n *Node) Entries() []*Node {
	if n == nil {
		return nil
	}
	return n.kids
}

// Values returns the values of a leaf-list or the keys of an entry.
func (n *Node) Values() []string {
	if n == nil {
		return nil
	}
	return n.values
}

// Value returns the value of a leaf or the first key of an entry.
func (n *Node) Value() string {
	if len(n.Values()) == 0 {
		return ""
	}
	return n.values[0]
}

// Is reports whether text is a spelling of the value of a leaf, or of the first key of an entry.
func (n *Node) Is(text string) bool {
	if n != nil && n.schema.IsLeaf() {
		text, _ = n.schema.Type.parse(text)
	}
	return n.Value() == text
}

// At returns the first node that a path from the root n matches, or nil.
func (n *Node) At(p Path) *Node {
	for _, found := range n.Find(p) {
		return found
	}
	return nil
}

// Entry returns the entry of a list with these keys, or nil. Numbers are in decimal.
func (n *Node) Entry(keys ...string) *Node {
	if i, found := n.search(keys); found {
		return n.kids[i]
	}
	return nil
}

// Find yields the nodes that a path from the root n matches, with their concrete paths.
// A yielded path is valid until the next.
func (n *Node) Find(pattern Path) iter.Seq2[Path, *Node] {
	return func(yield func(Path, *Node) bool) { n.find(make(Path, 0, len(pattern)), pattern, yield) }
}

func (n *Node) find(at, rest Path, yield func(Path, *Node) bool) bool {
	if n == nil {
		return true
	}
	if len(rest) == 0 {
		return yield(at, n)
	}
	step := rest[0]
	child := n.kid(step.Schema)
	if step.Keys == nil {
		return child.find(append(at, step), rest[1:], yield)
	}
	from, to := child.span(step.Keys)
	for _, entry := range child.Entries()[from:to] {
		if step.matches(entry) && !entry.find(append(at, Step{step.Schema, entry.values}), rest[1:], yield) {
			return false
		}
	}
	return true
}

// span returns the range of a list's entries that keys with wildcards can match.
func (n *Node) span(keys []string) (from, to int) {
	if slices.Contains(keys, Wildcard) {
		return 0, len(n.Entries())
	}
	i, found := n.search(keys)
	if found {
		return i, i + 1
	}
	return i, i
}

// search finds where a list has, or would have, an entry.
func (n *Node) search(keys []string) (int, bool) {
	return slices.BinarySearchFunc(n.Entries(), keys, (*Node).compareKeys)
}

// compareKeys orders an entry against the keys of another.
func (n *Node) compareKeys(keys []string) int {
	for i, key := range n.schema.Keys {
		a, b := n.values[i], keys[i]
		if key.Type.base == baseUnsigned && len(a) != len(b) {
			return cmp.Compare(len(a), len(b))
		}
		if a != b {
			return cmp.Compare(a, b)
		}
	}
	return 0
}

func compareEntries(a, b *Node) int { return a.compareKeys(b.values) }

func (n *Node) kid(s *Schema) *Node {
	if n == nil {
		return nil
	}
	return n.kids[s.index]
}

func newLeaf(s *Schema, values ...string) *Node { return &Node{schema: s, values: values} }

// newBranch returns a container, list or entry, or nil if it would be empty.
func newBranch(s *Schema, keys []string, kids []*Node) *Node {
	if !slices.ContainsFunc(kids, func(kid *Node) bool { return kid != nil }) {
		return nil
	}
	return &Node{schema: s, kids: kids, values: keys}
}

// newEntry returns an entry with its key leaves filled in. It takes over kids.
func newEntry(s *Schema, keys []string, kids []*Node) *Node {
	for i, key := range s.Keys {
		if kids[key.index] == nil {
			kids[key.index] = newLeaf(key, keys[i:i+1]...)
		}
	}
	return &Node{schema: s, kids: kids, values: keys}
}

// withKeyTargets returns an entry that has the leaves which its keys refer to.
func (n *Node) withKeyTargets() *Node {
	for i, key := range n.schema.Keys {
		if t := key.target; t != nil && n.kid(t.parent).kid(t) == nil {
			n = n.with(t.parent, n.kid(t.parent).with(t, newLeaf(t, n.values[i:i+1]...)))
		}
	}
	return n
}

// with returns a container or entry with one child replaced.
func (n *Node) with(s *Schema, kid *Node) *Node {
	kids := make([]*Node, len(s.parent.Children))
	if n != nil {
		copy(kids, n.kids)
	}
	kids[s.index] = kid
	return newBranch(s.parent, n.Values(), kids)
}

// rebuilt returns a branch like n with other children, or n itself if they are the same.
func (n *Node) rebuilt(kids []*Node) *Node {
	if slices.Equal(kids, n.kids) {
		return n
	}
	return newBranch(n.schema, n.values, kids)
}
