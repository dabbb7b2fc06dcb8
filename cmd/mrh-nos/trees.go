package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

// tree returns the tree that the flags choose or describe. It has one ingress.
func (f *treeFlags) tree(t *topology.Topology) (*topology.Tree, error) {
	tree, err := f.baseTree(t)
	if err != nil {
		return nil, err
	}
	switch ingress := topology.CleanName(f.ingress); {
	case tree.AllIngresses && ingress == "":
		return nil, usagef("the tree %q starts at every edge node; choose one with --ingress", tree.Name)
	case !tree.AllIngresses && ingress != "" && ingress != tree.Ingress:
		return nil, usagef("the tree %q starts at %q; for another, give --ingress and --egresses alone", tree.Name, tree.Ingress)
	default:
		tree = tree.From(cmp.Or(ingress, tree.Ingress))
	}
	if f.egresses == nil {
		return tree, nil
	}
	tree.Egresses = nil
	for _, list := range f.egresses {
		if list == "all" {
			tree.Egresses = append(tree.Egresses, t.AllEgresses(tree.Ingress)...)
		} else {
			tree.Egresses = append(tree.Egresses, t.SplitNames(list)...)
		}
	}
	if len(tree.Egresses) == 0 {
		return nil, usagef("--egresses names no node")
	}
	return tree, nil
}

// baseTree returns the tree of the file that the flags mean, or else a new one.
func (f *treeFlags) baseTree(t *topology.Topology) (*topology.Tree, error) {
	name := topology.CleanName(f.name)
	choices := func() string { return suggest.Among(name, t.Trees, func(t topology.Tree) string { return t.Name }) }
	switch tree := t.Tree(name); {
	case tree != nil:
		return tree, nil
	case name != "":
		return nil, fmt.Errorf("%s has no tree %q%s", t.Name, name, choices())
	case f.ingress != "" && f.egresses != nil:
		return &topology.Tree{Ingress: topology.CleanName(f.ingress), Tree: config.Tree{Scheme: bundled.DefaultScheme}}, nil
	case len(t.Trees) == 1:
		return &t.Trees[0], nil
	case len(t.Trees) == 0:
		return nil, usagef("%s has no tree, so give --ingress and --egresses", t.Name)
	default:
		return nil, usagef("%s has %d trees, so give --ingress and --egresses, or --tree%s", t.Name, len(t.Trees), choices())
	}
}

// explainNoEgress says why a tree has no packets, if its egresses are left to the hosts.
func explainNoEgress(cmd *cobra.Command, tree *topology.Tree) {
	if tree.Dynamic && len(tree.Egresses) == 0 {
		printWarnings(cmd, []string{fmt.Sprintf("the tree %q has no egress until hosts join; try some with --egresses", tree.Name)})
	}
}
