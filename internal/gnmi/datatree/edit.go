package datatree

import "slices"

// An Editor makes a series of changes to a copy of a root; the original stays as it is.
// It copies each list once, however many of its entries change.
type Editor struct {
	base, root *Node
	owned      map[*Node]bool // lists that this editor copied, and so may change in place
	isConfig   bool
}

// Edit starts from a configuration, which may be nil. It fills in the leaves that
// keys refer to, so that a key need be given only once.
func Edit(config *Node) *Editor {
	return &Editor{base: config, root: config, owned: map[*Node]bool{}, isConfig: true}
}

// Gather returns an empty Editor for assembling pieces of configuration and state. Unlike [Edit], it fills in
// no leaves.
func Gather() *Editor { return &Editor{owned: map[*Node]bool{}} }

// Root returns the result. It shares all that ended up unchanged with the root
// that editing started from, and is that root if nothing changed.
func (e *Editor) Root() *Node {
	clear(e.owned)
	return splice(e.base, e.root, everything)
}

// Update merges a value into the node at a concrete path, which it creates if
// need be. A leaf-list is replaced as a whole.
func (e *Editor) Update(at Path, value *Node) {
	if value == nil {
		return
	}
	for i, step := range slices.Backward(at) {
		if step.Keys != nil {
			value = newBranch(step.Schema, nil, []*Node{value})
		}
		parent := step.Schema.parent
		kids := make([]*Node, len(parent.Children))
		kids[step.Schema.index] = value
		if parent.Kind == Entry {
			value = newEntry(parent, at[i-1].Keys, kids)
		} else {
			value = newBranch(parent, nil, kids)
		}
	}
	e.root = e.merge(e.root, value)
}

// Replace puts a value in the place of the node at a concrete path.
func (e *Editor) Replace(at Path, value *Node) {
	e.Delete(at)
	e.Update(at, value)
}

// Delete removes whatever the path matches. In a configuration, an entry that stays keeps its keys.
func (e *Editor) Delete(pattern Path) { e.root = e.delete(e.root, pattern) }

func (e *Editor) merge(dst, src *Node) *Node {
	switch {
	case src == nil:
		return dst
	case src.schema.IsLeaf() && len(src.values) == 0:
		return nil
	case src.schema.IsLeaf():
		return src
	case src.schema.Kind == List:
		return e.mergeList(dst, src)
	}
	kids := make([]*Node, len(src.kids))
	for i, child := range src.schema.Children {
		kids[i] = e.merge(dst.kid(child), src.kids[i])
	}
	if src.schema.Kind == Entry && e.isConfig {
		return src.rebuilt(kids).withKeyTargets()
	}
	return src.rebuilt(kids)
}

func (e *Editor) mergeList(dst, src *Node) *Node {
	list := e.own(src.schema, dst)
	for _, entry := range src.kids {
		if i, found := list.search(entry.values); found {
			list.kids[i] = e.merge(list.kids[i], entry)
		} else {
			list.kids = slices.Insert(list.kids, i, e.merge(nil, entry))
		}
	}
	return list
}

func (e *Editor) own(s *Schema, list *Node) *Node {
	if !e.owned[list] {
		list = &Node{schema: s, kids: slices.Clone(list.Entries())}
		e.owned[list] = true
	}
	return list
}

func (e *Editor) delete(n *Node, rest Path) *Node {
	if n == nil || len(rest) == 0 {
		return nil
	}
	step := rest[0]
	kids := slices.Clone(n.kids)
	if kid := &kids[step.Schema.index]; step.Keys == nil {
		*kid = e.delete(*kid, rest[1:])
	} else {
		*kid = e.deleteInList(*kid, step, rest[1:])
	}
	if n.schema.Kind == Entry && e.isConfig {
		return newEntry(n.schema, n.values, kids).withKeyTargets()
	}
	if !slices.ContainsFunc(kids, func(kid *Node) bool { return kid != nil && !kid.schema.IsKey() }) {
		return nil
	}
	return n.rebuilt(kids)
}

func (e *Editor) deleteInList(list *Node, step Step, rest Path) *Node {
	from, to := list.span(step.Keys)
	if from == to {
		return list
	}
	list = e.own(step.Schema, list)
	kept := from
	for _, entry := range list.kids[from:to] {
		if step.matches(entry) {
			entry = e.delete(entry, rest)
		}
		if entry != nil {
			list.kids[kept] = entry
			kept++
		}
	}
	if list.kids = slices.Delete(list.kids, kept, to); len(list.kids) == 0 {
		return nil
	}
	return list
}

// Merge returns the data of two roots in one. Where both have a leaf, that of top wins.
func Merge(bottom, top *Node) *Node { return Gather().merge(bottom, top) }
