package datatree

import (
	"fmt"
	"slices"
	"strings"
)

// A Source says where data comes from, and so what becomes of state and of nulls in it.
type Source uint8

const (
	// FromSet is a value in a Set. State and nulls are refused.
	FromSet Source = iota
	// FromFile is saved configuration. State, entries that have nothing else, and nulls are left out.
	FromFile
	// FromTarget is a target's answer. State is kept, and what the schema lacks is
	// left out, since the target may be of a later release.
	FromTarget
	// FromStore is a configuration that a node stored. It is read like a Set, but nobody is there
	// to correct it, so entries whose keys are spellings of one value are merged.
	FromStore
)

func (s Source) isStrict() bool { return s == FromSet || s == FromStore }

// ParseJSON reads the value of the node at a concrete path under the root s, for
// an [Editor]. It takes RFC 7951 with or without module names, and coerces each
// scalar to its leaf's type.
func (s *Schema) ParseJSON(at Path, data []byte, from Source) (*Node, error) {
	raw, err := checkJSON(data)
	if err != nil {
		return nil, at.errorf("%w", err)
	}
	end := at.End(s)
	return parser{from}.node(slices.Grow(slices.Clip(at), maxElems), end, unwrap(end, raw))
}

// unwrap returns the inside of {"name": ...}, the way some clients send the node of that name.
func unwrap(s *Schema, raw rawJSON) rawJSON {
	if !raw.isObject() || s.parent == nil || s.Kind != List && s.child(s.Name) != nil {
		return raw
	}
	inside, members := raw, 0
	for name, value := range raw.members() {
		if members++; members > 1 || s.localName(name) != s.Name {
			return raw
		}
		inside = value
	}
	return inside
}

type parser struct{ from Source }

// admits reports whether to read a value for s. If not, the value is skipped, or refused with the error.
func (p parser) admits(at Path, s *Schema) (bool, error) {
	if !s.Config && p.from.isStrict() {
		return false, at.errorf("is state, which is read-only")
	}
	return s.Config || p.from == FromTarget, nil
}

func (p parser) node(at Path, s *Schema, raw rawJSON) (*Node, error) {
	if ok, err := p.admits(at, s); !ok {
		return nil, err
	}
	switch {
	case raw.isNull() && p.from.isStrict():
		return nil, at.errorf("null is not a value: use a delete")
	case raw.isNull() && p.from == FromFile && s.IfEmpty != nil:
		return nil, at.errorf("%w", s.IfEmpty)
	case raw.isNull():
		return nil, nil
	case s.IsLeaf():
		return p.jsonLeaf(at, s, raw)
	case s.Kind == List:
		return p.list(at, s, raw)
	case !raw.isObject():
		return nil, at.errorf("needs an object, not %s", quote(raw.text()))
	}
	kids, hasState, err := p.children(at, s, raw)
	switch {
	case err != nil:
		return nil, err
	case s.Kind == Container:
		return newBranch(s, nil, kids), nil
	case p.from == FromFile && hasState && !slices.ContainsFunc(kids, func(n *Node) bool { return n != nil && !n.schema.IsKey() }):
		return nil, nil
	}
	return newEntry(s, at[len(at)-1].Keys, kids), nil
}

func (p parser) children(at Path, s *Schema, raw rawJSON) (kids []*Node, hasState bool, err error) {
	kids = make([]*Node, len(s.Children))
	seen := make([]bool, len(s.Children))
	for name, value := range raw.members() {
		child := s.child(name)
		switch {
		case child == nil && p.from == FromTarget:
			continue
		case child == nil:
			return nil, false, at.errorf("%s is not in the model, which has %s here", quote(name), s.configNames())
		case seen[child.index]:
			return nil, false, at.errorf("%s is given twice", child.Name)
		}
		seen[child.index], hasState = true, hasState || !child.Config
		if kids[child.index], err = p.node(append(at, Step{Schema: child}), child, value); err != nil {
			return nil, false, err
		}
	}
	return kids, hasState, nil
}

func (p parser) list(at Path, s *Schema, raw rawJSON) (*Node, error) {
	if !raw.isArray() {
		return nil, at.errorf("needs an array of entries, or keys in the path")
	}
	var entries []*Node
	above := at[:len(at)-1]
	defer func() { at[len(above)].Keys = nil }()
	for element := range raw.elements() {
		if len(entries) == s.maxElements && p.from != FromTarget {
			return nil, append(above, Step{Schema: s}).errorf("has more entries than the limit of %d", s.maxElements)
		}
		keys, err := entryKeys(s, element)
		if err != nil {
			return nil, append(above, Step{Schema: s}).errorf("entry %d: %w", len(entries)+1, err)
		}
		entry, err := p.node(append(above, Step{s, keys}), s.Entry, element)
		if err != nil {
			return nil, err
		}
		if entry != nil {
			entries = append(entries, entry)
		}
	}
	slices.SortFunc(entries, compareEntries)
	kept := entries[:0]
	for _, entry := range entries {
		switch last := len(kept) - 1; {
		case last < 0 || compareEntries(kept[last], entry) != 0:
			kept = append(kept, entry)
		case p.from == FromStore || p.from == FromTarget:
			kept[last] = mergeSpellings(kept[last], entry)
		default:
			return nil, append(above, Step{s, entry.values}).errorf("is given twice")
		}
	}
	return newBranch(s, nil, kept), nil
}

// entryKeys reads each key from its leaf, or else from the leaf that it refers to.
func entryKeys(list *Schema, entry rawJSON) (keys []string, err error) {
	keys = make([]string, len(list.Keys))
	for i, key := range list.Keys {
		raw := member(entry, key)
		if raw == nil && key.target != nil {
			raw = member(member(entry, key.target.parent), key.target)
		}
		if raw == nil || raw.isNull() || raw.isObject() || raw.isArray() {
			return nil, fmt.Errorf("needs the key %s", key.Name)
		}
		if keys[i], err = key.Type.parse(raw.text()); err != nil {
			return nil, fmt.Errorf("key %s: %w", key.Name, err)
		}
		if keys[i] == Wildcard && list.Config {
			return nil, fmt.Errorf("key %s: %s is the wildcard, so no path could name the entry", key.Name, Wildcard)
		}
	}
	return keys, nil
}

func member(object rawJSON, s *Schema) rawJSON {
	if object != nil && object.isObject() {
		for name, value := range object.members() {
			if s.localName(name) == s.Name {
				return value
			}
		}
	}
	return nil
}

func (p parser) jsonLeaf(at Path, s *Schema, raw rawJSON) (*Node, error) {
	elements := slices.Values([]rawJSON{raw})
	if s.Kind == LeafList {
		if list := restoreBrackets(raw); list.isArray() {
			elements = list.elements()
		}
	}
	var texts []string
	for element := range elements {
		if element.isObject() || element.isArray() || element.isNull() {
			return nil, at.errorf("needs a value of type %s, not %s", s.Type.Name, quote(string(element)))
		}
		texts = append(texts, element.text())
	}
	return p.leaf(at, s, texts)
}

// restoreBrackets undoes what gnmic does to --update-value '["a","b"]': it strips
// the brackets, and sends the rest as one string.
func restoreBrackets(raw rawJSON) rawJSON {
	if text := raw.text(); strings.HasPrefix(text, `"`) {
		if list, err := checkJSON([]byte("[" + text + "]")); err == nil {
			return list
		}
	}
	return raw
}

// leaf checks the values of a leaf or leaf-list, and takes over texts.
func (p parser) leaf(at Path, s *Schema, texts []string) (_ *Node, err error) {
	if len(texts) > 1 && s.Config {
		sorted := slices.Sorted(slices.Values(texts))
		for i := 1; i < len(sorted); i++ {
			if sorted[i] == sorted[i-1] {
				return nil, at.errorf("%s is given twice", quote(sorted[i]))
			}
		}
	}
	for i, text := range texts {
		if texts[i], err = s.Type.parse(text); err != nil && p.from == FromTarget {
			return nil, nil
		} else if err != nil {
			return nil, at.errorf("%w", err)
		}
	}
	if key, ok := at.keyFor(s); ok && texts[0] != key {
		return nil, at.errorf("%s differs from the entry's key", quote(texts[0]))
	}
	if len(texts) > 1 && s.Config && (s.Type.base != baseString || s.Type.canonical != nil) {
		texts = distinct(texts) // several spellings of a value count as one
	}
	return newLeaf(s, texts...), nil
}

// keyFor returns the key in p that a leaf at its end must equal, if there is one.
func (p Path) keyFor(leaf *Schema) (string, bool) {
	for _, step := range p {
		for i, value := range step.Keys {
			if key := step.Schema.Keys[i]; key == leaf || key.target == leaf {
				return value, true
			}
		}
	}
	return "", false
}

// IsKey reports whether the path ends at a key, or at the leaf that a key refers to.
func (p Path) IsKey() bool {
	if len(p) == 0 {
		return false
	}
	_, ok := p.keyFor(p[len(p)-1].Schema)
	return ok
}

func (s *Schema) configNames() string {
	var names []string
	for _, child := range s.Children {
		if child.Config {
			names = append(names, child.Name)
		}
	}
	return strings.Join(names, ", ")
}
