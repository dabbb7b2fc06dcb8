package datatree

import (
	"cmp"
	"slices"
)

// Validate checks what parsing a single value cannot: mandatory leaves, the
// length of lists, and leafrefs. It looks only at what differs from valid, a
// configuration that passed before, or nil.
func Validate(config, valid *Node) error {
	if config == nil {
		return nil
	}
	v := validator{config: config, known: map[*Schema]map[string]bool{}}
	if slices.ContainsFunc(config.schema.targets, func(target *Schema) bool { return v.lost(target, valid) }) {
		valid = nil
	}
	var err error
	Diff(valid, config, func(at Path, _, n *Node) bool {
		if err == nil && n != nil {
			err = v.check(at, n)
		}
		return err == nil && n != nil
	})
	return err
}

// ReferUnless requires a leaf's values to be among those of target, like a leafref, except while the boolean
// leaf named by unless is true. YANG could express that only with a must statement, which this package does
// not read.
func (s *Schema) ReferUnless(root, target, unless *Schema) {
	reference := *s.Type
	for _, step := range target.path() {
		reference.Reference += "/" + step.Schema.Name
	}
	s.Type, s.target, s.unless, root.targets = &reference, target, unless, append(root.targets, target, unless)
}

type validator struct {
	config *Node
	known  map[*Schema]map[string]bool // the values of each leafref target
}

func (v *validator) values(target *Schema) map[string]bool {
	if v.known[target] == nil {
		v.known[target] = map[string]bool{}
		for _, leaf := range v.config.Find(target.path()) {
			v.known[target][leaf.Value()] = true
		}
	}
	return v.known[target]
}

// lost reports whether a value of a leafref's target was removed. Unchanged leaves
// may refer to it, so everything must then be checked.
func (v *validator) lost(target *Schema, before *Node) (lost bool) {
	way := target.path()
	Diff(before, v.config, func(at Path, old, _ *Node) bool {
		if old == nil || len(at) > 0 && at[len(at)-1].Schema != way[len(at)-1].Schema {
			return false
		}
		lost = lost || old.schema == target && !v.values(target)[old.Value()]
		return !lost
	})
	return lost
}

func (v *validator) check(at Path, n *Node) error {
	s := n.schema
	if s.target != nil && !s.IsKey() && (s.unless == nil || !v.values(s.unless)["true"]) {
		known := v.values(s.target)
		if i := slices.IndexFunc(n.values, func(value string) bool { return !known[value] }); i >= 0 {
			return at.errorf("%s is not in %s", quote(n.values[i]), s.Type.Reference)
		}
	}
	for _, child := range s.Children {
		if err := checkChild(append(at, Step{Schema: child}), child, n.kid(child)); err != nil {
			return err
		}
	}
	return nil
}

func checkChild(at Path, s *Schema, n *Node) error {
	switch {
	case !s.Config:
	case n != nil:
		if count := cmp.Or(len(n.values), len(n.kids)); count > s.maxElements {
			return at.errorf("%d entries are more than the limit of %d", count, s.maxElements)
		}
	case s.Mandatory:
		return at.errorf("is mandatory")
	default:
		for _, child := range s.Children {
			if err := checkChild(append(at, Step{Schema: child}), child, nil); err != nil {
				return err
			}
		}
	}
	return nil
}
