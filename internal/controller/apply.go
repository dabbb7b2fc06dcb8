// Package controller plays the drafts' PCE role, over gNMI alone. Apply gives
// nodes the configuration of a topology, and Run adapts it to failed links and
// to the groups that hosts join.
package controller

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/config"
	"github.com/mrh-nos/mrh-nos/internal/datatree"
	"github.com/mrh-nos/mrh-nos/internal/fleet"
	"github.com/mrh-nos/mrh-nos/internal/gnmiclient"
	"github.com/mrh-nos/mrh-nos/internal/model"
	"github.com/mrh-nos/mrh-nos/internal/topology"
)

// A Difference is a part of a node's configuration that the topology changes.
// Its values are JSON, and empty where the part is absent.
type Difference struct {
	Path, Old, New string
}

// Apply makes each node's configuration what the topology says, and returns what
// differed. A node that needs no change gets no Set, nor does any in a dry run.
func Apply(ctx context.Context, t *topology.Topology, nodes fleet.Fleet, dryRun bool) ([]fleet.Result[[]Difference], error) {
	network, err := t.Network()
	if err == nil {
		err = checkFleet(t, nodes)
	}
	if err != nil {
		return nil, err
	}
	return fleet.Ask(ctx, nodes, func(ctx context.Context, node string, client *gnmiclient.Client) ([]Difference, error) {
		return applyTo(ctx, t, network.Config(node), client, dryRun)
	}), nil
}

// checkFleet refuses a lab that was built from another topology.
func checkFleet(t *topology.Topology, nodes fleet.Fleet) error {
	routers := 0
	for _, n := range t.Nodes {
		if n.Role == config.RoleClient {
			continue
		}
		if routers++; nodes[n.Name] == nil {
			return fmt.Errorf("%s: there is no running node %q", t.Name, n.Name)
		}
	}
	if routers != len(nodes) {
		return errors.New(t.Name + " lacks some of the running nodes")
	}
	return nil
}

func applyTo(ctx context.Context, t *topology.Topology, c *config.Config, client *gnmiclient.Client, dryRun bool) ([]Difference, error) {
	have, err := client.GetConfig(ctx, "/mrh")
	if err != nil {
		return nil, err
	}
	want, err := model.Encode(keepJoinedEgresses(t, c, have))
	if err != nil {
		return nil, err
	}
	differences := compare(have, want)
	if dryRun || len(differences) == 0 {
		return differences, nil
	}
	return differences, client.Set(ctx, gnmiclient.Replace("/", want.AppendJSON(nil)))
}

// keepJoinedEgresses leaves a dynamic tree the egresses that a controller gave it.
func keepJoinedEgresses(t *topology.Topology, c *config.Config, have *datatree.Node) *config.Config {
	running := map[string][]string{}
	for _, entry := range have.Child("mrh", "trees", "tree").Entries() {
		running[entry.Value()] = entry.Child("config", "egresses").Values()
	}
	dynamic := map[string]bool{}
	for _, tree := range t.Trees {
		dynamic[tree.Name] = tree.Dynamic
	}
	kept := *c
	kept.Trees = slices.Clone(c.Trees)
	for i, tree := range c.Trees {
		if !dynamic[tree.Name] {
			continue
		}
		joined := *tree
		joined.Egresses = slices.Clone(tree.Egresses)
		for _, name := range running[tree.Name] {
			if n := t.Node(name); n != nil && n.Role == config.RoleEdge && !slices.Contains(joined.Egresses, name) {
				joined.Egresses = append(joined.Egresses, name)
			}
		}
		kept.Trees[i] = &joined
	}
	return &kept
}

// compare lists each leaf that changes, and each list entry that comes or goes as a whole.
func compare(have, want *datatree.Node) []Difference {
	var differences []Difference
	text := func(n *datatree.Node) string {
		if n == nil {
			return ""
		}
		return n.String()
	}
	datatree.Diff(have, want, func(at datatree.Path, before, after *datatree.Node) bool {
		schema := at.End(model.Schema())
		whole := schema.IsLeaf() || schema.Kind == datatree.Entry && (before == nil || after == nil)
		if whole {
			differences = append(differences, Difference{at.String(), text(before), text(after)})
		}
		return !whole
	})
	return differences
}
