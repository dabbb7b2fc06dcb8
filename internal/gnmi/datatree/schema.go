// Package datatree holds immutable YANG data, for any schema.
//
// A change copies only the nodes above it, so that validating, comparing and
// converting the data can skip whatever two versions share. A nil *Node is
// empty data, and values are held as their canonical text.
package datatree

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/openconfig/goyang/pkg/yang"
)

// A Kind is the sort of a schema node.
type Kind uint8

// The kinds. A List holds entries, and an Entry holds children as a Container does.
const (
	Container Kind = iota
	List
	Entry
	Leaf
	LeafList
)

// A Module identifies the YANG module that a schema was compiled from.
type Module struct {
	Name, Organization, Revision string
}

// A Schema is a node of a compiled YANG module. It must not be changed.
type Schema struct {
	Name     string
	Kind     Kind
	Module   *Module
	Config   bool
	Children []*Schema // of a container or entry, in the module's order
	Entry    *Schema   // of a list
	Keys     []*Schema // of a list and its entry

	Type      *Type
	Default   *Node
	Mandatory bool
	// IfEmpty, if set, is the error for a null in a file, which otherwise counts as absent.
	IfEmpty error
	// Mirrors is the config container that a state container repeats, or the
	// leaf in it that a state leaf repeats.
	Mirrors *Schema

	parent      *Schema
	index       int // among the parent's children
	isKey       bool
	byName      map[string]*Schema
	maxElements int
	target      *Schema   // of a leafref
	unless      *Schema   // see ReferUnless
	targets     []*Schema // at the root: what config leaves other than keys refer to
}

// Compile returns the root above a module's top-level nodes. It refuses a module
// that needs a YANG feature which this package would not enforce.
func Compile(module *yang.Entry) (*Schema, error) {
	source, ok := module.Node.(*yang.Module)
	if !ok {
		return nil, fmt.Errorf("%s is not a module", module.Name)
	}
	c := compiler{groupings: map[string]*yang.Statement{}, module: &Module{Name: source.Name, Revision: source.Current()}}
	if source.Organization != nil {
		c.module.Organization = source.Organization.Name
	}
	for _, g := range source.Grouping {
		c.groupings[g.Name] = g.Statement()
	}
	root := &Schema{Module: c.module, Config: true}
	if err := c.addChildren(root, module); err != nil {
		return nil, err
	}
	for _, leaf := range c.references {
		if err := leaf.resolveReference(root); err != nil {
			return nil, fmt.Errorf("%s: %w", leaf.path(), err)
		}
	}
	return root, nil
}

type compiler struct {
	module     *Module
	groupings  map[string]*yang.Statement
	references []*Schema
}

func (c *compiler) addChildren(s *Schema, e *yang.Entry) error {
	s.byName = map[string]*Schema{}
	for _, name := range c.declared(e.Node.Statement()) {
		child := &Schema{Name: name, Module: c.module, Config: !e.Dir[name].ReadOnly(), parent: s, index: len(s.Children)}
		s.Children, s.byName[name] = append(s.Children, child), child
		if err := c.fill(child, e.Dir[name]); err != nil {
			return err
		}
	}
	if len(s.Children) != len(e.Dir) {
		return fmt.Errorf("%s: only containers, lists, leaves and unrefined groupings of the module are supported", e.Path())
	}
	if config, state := s.byName["config"], s.byName["state"]; config != nil && state != nil {
		state.Mirrors = config
		for _, leaf := range state.Children {
			leaf.Mirrors = config.byName[leaf.Name]
		}
	}
	return nil
}

// declared lists the data nodes under a statement in the module's order, which goyang does not keep.
func (c *compiler) declared(statement *yang.Statement) (names []string) {
	for _, sub := range statement.SubStatements() {
		switch sub.Keyword {
		case "container", "list", "leaf", "leaf-list":
			names = append(names, sub.Argument)
		case "uses":
			if grouping := c.groupings[sub.Argument]; grouping != nil && !slices.ContainsFunc(sub.SubStatements(), alters) {
				names = append(names, c.declared(grouping)...)
			}
		}
	}
	return names
}

// alters reports whether a statement changes the grouping that it uses, which goyang ignores.
func alters(s *yang.Statement) bool { return s.Keyword != "description" && s.Keyword != "reference" }

func (c *compiler) fill(s *Schema, e *yang.Entry) error {
	for _, sub := range e.Node.Statement().SubStatements() {
		if slices.Contains([]string{"must", "when", "unique", "presence", "min-elements"}, sub.Keyword) {
			return fmt.Errorf("%s: %s is not supported", e.Path(), sub.Keyword)
		}
	}
	s.maxElements = math.MaxInt32
	if e.ListAttr != nil {
		s.maxElements = int(min(e.ListAttr.MaxElements, math.MaxInt32))
	}
	switch {
	case e.IsContainer():
		return c.addChildren(s, e)
	case e.IsList():
		return c.fillList(s, e)
	}
	if err := c.fillLeaf(s, e); err != nil {
		return fmt.Errorf("%s: %w", e.Path(), err)
	}
	return nil
}

func (c *compiler) fillList(s *Schema, e *yang.Entry) error {
	s.Kind = List
	s.Entry = &Schema{Name: s.Name, Kind: Entry, Module: c.module, Config: s.Config, parent: s}
	if err := c.addChildren(s.Entry, e); err != nil {
		return err
	}
	for name := range strings.FieldsSeq(e.Key) {
		s.Keys = append(s.Keys, s.Entry.byName[name])
	}
	if len(s.Keys) == 0 || slices.Contains(s.Keys, nil) {
		return fmt.Errorf("%s: a list needs keys", e.Path())
	}
	for _, key := range s.Keys {
		key.isKey = true
	}
	s.Entry.Keys = s.Keys
	return nil
}

func (c *compiler) fillLeaf(s *Schema, e *yang.Entry) (err error) {
	s.Kind, s.Mandatory = Leaf, e.Mandatory == yang.TSTrue
	if e.IsLeafList() {
		s.Kind = LeafList
	}
	if values := e.DefaultValues(); len(values) > 0 {
		s.Default = &Node{schema: s, values: values}
	}
	if e.Type.Kind == yang.Yleafref {
		c.references = append(c.references, s)
	}
	s.Type, err = compileType(e.Type)
	return err
}

// resolveReference gives a leafref the type of its target.
func (s *Schema) resolveReference(root *Schema) error {
	path, absolute := strings.CutPrefix(s.Type.Reference, "/")
	at := s
	if absolute {
		at = root
	}
	for name := range strings.SplitSeq(path, "/") {
		if name == ".." {
			at = at.above()
		} else {
			at = at.child(name)
		}
		if at == nil {
			return fmt.Errorf("cannot follow the leafref %s", s.Type.Reference)
		}
	}
	switch {
	case at.Kind != Leaf || at.Type.Reference != "":
		return errors.New("a leafref must lead to a plain leaf")
	case s.IsKey() && at.parent.parent != s.parent:
		return errors.New("a key must refer to a leaf in a container of its entry")
	case !s.IsKey() && !absolute:
		return errors.New("only a key may be a relative leafref")
	case !s.IsKey() && s.Config && !slices.Contains(root.targets, at):
		root.targets = append(root.targets, at)
	}
	resolved := *at.Type
	resolved.Reference = s.Type.Reference
	s.Type, s.target = &resolved, at
	return nil
}

// IsLeaf reports whether s is a leaf or a leaf-list.
func (s *Schema) IsLeaf() bool { return s.Kind == Leaf || s.Kind == LeafList }

// IsKey reports whether s is a key of the entry that holds it.
func (s *Schema) IsKey() bool { return s.isKey }

// inner returns what holds the children of s: for a list, its entry.
func (s *Schema) inner() *Schema { return cmp.Or(s.Entry, s) }

// above returns the container or list that a path names before s.
func (s *Schema) above() *Schema {
	if s.parent != nil && s.parent.Kind == Entry {
		return s.parent.parent
	}
	return s.parent
}

// child finds a child by its name, with or without the module's.
func (s *Schema) child(name string) *Schema {
	return s.inner().byName[s.localName(name)]
}

func (s *Schema) localName(name string) string {
	if module, local, found := strings.Cut(name, ":"); found && module == s.Module.Name {
		return local
	}
	return name
}

// mustChild is child for names that are constants in the code: it panics at an unknown one.
func (s *Schema) mustChild(name string) *Schema {
	child := s.child(name)
	if child == nil {
		panic(fmt.Sprintf("datatree: %s has no child %q", s.path(), name))
	}
	return child
}

// path returns the path to every instance of s.
func (s *Schema) path() Path {
	switch {
	case s.parent == nil:
		return nil
	case s.Kind == Entry:
		return s.parent.path()
	}
	return append(s.parent.path(), Step{s, wildcards(s)})
}
