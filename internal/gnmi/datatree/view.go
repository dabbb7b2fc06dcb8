package datatree

import (
	"cmp"
	"slices"
)

// Effective returns the selected part of a configuration as it is in effect: with
// defaults filled in, and each config container repeated in the state container beside it.
func (s Selection) Effective(config *Node) *Node { return effective(s.schema, config, s.trie) }

func effective(s *Schema, n *Node, t *trie) *Node {
	switch {
	case t == nil:
		return nil
	case s.IsLeaf():
		return cmp.Or(n, s.Default)
	case s.Kind == List:
		return mapEntries(n, t, func(entry *Node, t *trie) *Node { return effective(s.Entry, entry, t) })
	}
	kids := make([]*Node, len(s.Children))
	for i, child := range s.Children {
		if child.Config {
			kids[i] = effective(child, n.kid(child), t.step(child.Name))
		} else if child.Mirrors != nil {
			kids[i] = mirror(child, n.kid(child.Mirrors), t.step(child.Name))
		}
	}
	if n != nil {
		return n.rebuilt(kids)
	}
	return newBranch(s, nil, kids)
}

func mirror(state *Schema, config *Node, t *trie) *Node {
	if t == nil {
		return nil
	}
	kids := make([]*Node, len(state.Children))
	for i, leaf := range state.Children {
		if leaf.Mirrors == nil || t.step(leaf.Name) == nil {
			continue
		}
		kids[i] = leaf.Default
		if set := config.kid(leaf.Mirrors); set != nil {
			kids[i] = newLeaf(leaf, set.values...)
		}
	}
	return newBranch(state, nil, kids)
}

// Of returns the selected part of the data.
func (s Selection) Of(n *Node) *Node { return prune(n, s.trie) }

func prune(n *Node, t *trie) *Node {
	switch {
	case n == nil || t == nil:
		return nil
	case t == everything:
		return n
	case n.schema.Kind == List:
		return mapEntries(n, t, prune)
	}
	kids := make([]*Node, len(n.kids))
	for i, child := range n.schema.Children {
		kids[i] = prune(n.kids[i], t.step(child.Name))
	}
	return n.rebuilt(kids)
}

// mapEntries returns a list of what f makes of the selected entries.
func mapEntries(list *Node, t *trie, f func(*Node, *trie) *Node) *Node {
	if list == nil {
		return nil
	}
	entries := list.kids
	if t != everything && t.any == nil && len(list.schema.Keys) == 1 {
		entries = nil
		for key := range t.named {
			if i, found := list.search([]string{key}); found {
				entries = append(entries, list.kids[i])
			}
		}
		slices.SortFunc(entries, compareEntries)
	}
	kids := make([]*Node, 0, len(entries))
	for _, entry := range entries {
		if mapped := f(entry, t.step(entry.values...)); mapped != nil {
			kids = append(kids, mapped)
		}
	}
	return list.rebuilt(kids)
}

// Splice returns old with its selected part replaced by fresh, which holds nothing
// else. Whatever is equal in both stays shared with old.
func (s Selection) Splice(old, fresh *Node) *Node { return splice(old, fresh, s.trie) }

func splice(old, fresh *Node, t *trie) *Node {
	switch {
	case t == nil || old == fresh:
		return old
	case old == nil || fresh == nil && t == everything:
		return fresh
	case old.schema.IsLeaf():
		if slices.Equal(old.values, fresh.values) {
			return old
		}
		return fresh
	}
	kids := make([]*Node, 0, len(old.kids))
	if old.schema.Kind == List {
		for o, f := range Pairs(old, fresh) {
			if entry := splice(o, f, t.step(cmp.Or(o, f).values...)); entry != nil {
				kids = append(kids, entry)
			}
		}
	}
	for _, child := range old.schema.Children {
		kids = append(kids, splice(old.kid(child), fresh.kid(child), t.step(child.Name)))
	}
	return old.rebuilt(kids)
}

// WithoutDefaults returns the data without the leaves that have their default value.
func (n *Node) WithoutDefaults() *Node {
	switch {
	case n == nil || n.schema.Default != nil && slices.Equal(n.values, n.schema.Default.values):
		return nil
	case n.schema.IsLeaf():
		return n
	}
	kids := make([]*Node, len(n.kids))
	for i, kid := range n.kids {
		kids[i] = kid.WithoutDefaults()
	}
	return n.rebuilt(kids)
}

// StateAsConfig returns the data with each leaf of state that repeats a config leaf copied over that one.
func (n *Node) StateAsConfig() *Node {
	if n == nil || n.schema.IsLeaf() || !n.schema.Config {
		return n
	}
	kids := make([]*Node, len(n.kids))
	for i, kid := range n.kids {
		kids[i] = kid.StateAsConfig()
	}
	for _, state := range n.kids {
		if state == nil || state.schema.Mirrors == nil {
			continue
		}
		config := state.schema.Mirrors
		for _, leaf := range state.kids {
			if leaf != nil && leaf.schema.Mirrors != nil {
				kids[config.index] = kids[config.index].with(leaf.schema.Mirrors, newLeaf(leaf.schema.Mirrors, leaf.values...))
			}
		}
	}
	return n.rebuilt(kids)
}
