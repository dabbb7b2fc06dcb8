// Package yangconv converts between the data of yang/mrh.yang and package config,
// and reads configuration files.
package yangconv

import (
	"sync"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

var compiled = sync.OnceValue(func() *datatree.Schema {
	module, err := gen.Schema()
	if err != nil {
		panic(err)
	}
	root, err := datatree.Compile(module)
	if err != nil {
		panic(err)
	}
	markRestrictions(root, false)
	mrh := root.Child("mrh")
	tree, discovers := mrh.Child("trees", "tree").Entry, mrh.Child("node", "discovery", "config", "enabled")
	for _, names := range []*datatree.Schema{tree.Child("config", "egresses"), tree.Child("paths", "path").Entry.Child("config", "nodes")} {
		names.ReferUnless(root, mrh.Child("domain", "nodes", "node").Entry.Child("config", "name"), discovers)
	}
	return root
})

func markRestrictions(s *datatree.Schema, parentRestricts bool) {
	restricts := config.Restricts(s.Name)
	if restricts || parentRestricts && s.Name == "config" {
		s.IfEmpty = config.ErrEmptyRestriction
	}
	if s.Entry != nil {
		markRestrictions(s.Entry, false)
	}
	for _, child := range s.Children {
		markRestrictions(child, restricts)
	}
}

// Schema returns the root above /mrh. The first call compiles it.
func Schema() *datatree.Schema { return compiled() }

// Path builds a path under /mrh from names, each list's followed by its keys:
//
//	yangconv.Path("links", "link", "3", "state", "oper-status")
//
// A key is taken as it is, with no escapes. "*", or no key at the end, means
// every entry. It panics at a name that the model lacks.
func Path(words ...string) datatree.Path {
	return Schema().Path(append([]string{"mrh"}, words...)...)
}
