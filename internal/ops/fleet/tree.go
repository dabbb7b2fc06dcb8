package fleet

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
)

// FindTree finds the running tree that the user means. Either name may be empty, if that leaves only one.
func FindTree(ctx context.Context, nodes Fleet, wantedTree, wantedIngress string) (name, ingress string, err error) {
	none := "no node has a tree"
	if wantedIngress != "" {
		client, err := nodes.Client(wantedIngress)
		if err != nil {
			return "", "", err
		}
		nodes, none = Fleet{wantedIngress: client}, fmt.Sprintf("node %q has no tree", wantedIngress)
	}
	results := Read(ctx, nodes, "/mrh/trees/tree/config/name")
	ingresses := map[string][]string{} // by tree
	for _, r := range results {
		if trees := r.Value.GetTrees(); trees != nil {
			for name := range trees.Tree {
				ingresses[name] = append(ingresses[name], r.Node)
			}
		}
	}
	names := slices.Sorted(maps.Keys(ingresses))
	switch name = wantedTree; {
	case name != "":
		none += fmt.Sprintf(" %q%s", name, suggest.Names(name, slices.Values(names)))
	case len(names) == 1:
		name = names[0]
	case len(names) > 1:
		return "", "", fmt.Errorf("there are %d trees, so name one with --tree%s", len(names), suggest.Names("", slices.Values(names)))
	}
	switch found, failed := ingresses[name], Failures(results); {
	case len(found) == 1:
		return name, found[0], nil
	case len(found) > 1:
		return "", "", fmt.Errorf("%d nodes have a tree %q, so name one with --ingress%s", len(found), name, suggest.Names("", slices.Values(found)))
	case failed != nil:
		return "", "", fmt.Errorf("the tree is on no node that answers: %w", failed)
	}
	return "", "", errors.New(none)
}
