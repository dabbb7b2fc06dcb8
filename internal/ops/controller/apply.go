// Package controller configures running nodes from a topology, over gNMI. Apply does so
// once. Run configures nodes that come up empty, and moves an upgraded network over.
package controller

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/openconfig/gnmi/proto/gnmi_ext"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// A Client is the part of a [gnmiclient.Client] that this package uses.
type Client interface {
	fleet.Getter
	GetConfig(ctx context.Context, paths ...string) (*datatree.Node, error)
	Set(ctx context.Context, ops ...gnmiclient.Op) error
	SetWith(ctx context.Context, extensions []*gnmi_ext.Extension, ops ...gnmiclient.Op) error
	WatchData(ctx context.Context, paths []string, changed func(*datatree.Node)) error
	Close() error
}

// A Difference is a part of a node's configuration that the topology changes.
// Its values are JSON, and empty where the part is absent.
type Difference struct {
	Path, Old, New string
}

// A Plan is the Set that gives each node the [ownedLeaves] of a topology.
type Plan struct {
	// Topology is the file's, with the numbers that the running nodes keep.
	Topology *topology.Topology
	// Warnings say what the plan leaves for a later one.
	Warnings []string

	changes map[string]*change
}

// A change is one node's part of a plan.
type change struct {
	*report
	// failure is why the node could not be read, or refused the Set.
	failure     error
	differences []Difference
	ops         []gnmiclient.Op
	// gains and loses name the trees that the change adds and removes.
	gains, loses []string
	// keepsJoins is set if it keeps egresses that an earlier release's controller has stored.
	keepsJoins bool
}

// Apply makes a plan and carries it out.
func Apply[C Client](ctx context.Context, t *topology.Topology, nodes map[string]C, dryRun bool) ([]fleet.Result[[]Difference], error) {
	plan, err := NewPlan(ctx, t, nodes)
	if err != nil {
		return nil, err
	}
	return plan.Apply(ctx, dryRun), nil
}

// NewPlan reads the nodes, and changes nothing. A node that cannot be read fails only its own part.
func NewPlan[C Client](ctx context.Context, t *topology.Topology, nodes map[string]C) (*Plan, error) {
	if err := checkFleet(t, nodes); err != nil {
		return nil, err
	}
	s := takeSurvey(ctx, nodes)
	return s.plan(ctx, t, s)
}

// plan plans for some of the survey's nodes.
func (s survey) plan(ctx context.Context, t *topology.Topology, nodes []*report) (*Plan, error) {
	p := &Plan{Topology: t.Keeping(s.numbersInUse(t)), changes: map[string]*change{}}
	notHeard := s.checkHeard(t)
	var down []int
	if notHeard != nil {
		down = s.repairedLinks(p.Topology)
	}
	network, err := p.Topology.Network(down...)
	if err != nil {
		return nil, fmt.Errorf("%s, with the numbers that the running nodes keep: %w", t.Name, err)
	}
	for _, r := range nodes {
		p.changes[r.name] = &change{report: r, failure: r.err}
	}
	if err := fleet.Failures(fleet.Ask(ctx, p.changes, func(ctx context.Context, node string, ch *change) (struct{}, error) {
		c := network.Config(node)
		if !ch.older && len(t.Links) > 0 {
			c.NIFT = nil // the node computes the same, and a configured entry would not follow failures
		}
		if notHeard != nil {
			ch.keepsJoins = ch.keepJoinedEgresses(c, s.hasOlder())
		}
		ch.keepMayBeAbsent(c, network.MayBeAbsent(node))
		return struct{}{}, ch.prepare(ctx, c)
	})); err != nil {
		return nil, err
	}
	if len(down) > 0 || slices.ContainsFunc(nodes, func(r *report) bool { return p.changes[r.name].keepsJoins }) {
		p.Warnings = []string{fmt.Sprintf("the failed links and joins that an earlier release's controller stored are kept, since %v; apply again later", notHeard)}
	}
	return p, nil
}

// keepMayBeAbsent leaves that leaf as it is where the file does not give it, as earlier releases did.
func (ch *change) keepMayBeAbsent(c *config.Config, given map[string]bool) {
	for i, in := range c.Interfaces {
		if _, isGiven := given[in.Name]; !isGiven {
			stored := ch.stored.Child("mrh", "interfaces", "interface").Entry(in.Name)
			c.Interfaces[i].MayBeAbsent = stored.Child("config", "may-be-absent").Value() == "true"
		}
	}
}

// prepare works out the Set that gives the node the owned part of c.
func (ch *change) prepare(ctx context.Context, c *config.Config) error {
	wanted := map[string]bool{}
	for _, tree := range c.Trees {
		if wanted[tree.Name] = true; ch.storedTrees().Entry(tree.Name) == nil {
			ch.gains = append(ch.gains, tree.Name)
		}
	}
	for _, tree := range ch.storedTrees().Entries() {
		if !wanted[tree.Value()] {
			ch.loses = append(ch.loses, tree.Value())
		}
	}
	if ch.err != nil {
		return nil
	}
	if ch.older {
		if err := errors.Join(checkRanges(ctx, c, ch.client), dropUnknownModes(ctx, c, ch.client)); err != nil {
			return err
		}
	}
	want, err := yangconv.Encode(c)
	if err != nil {
		return err
	}
	if ch.differences, ch.ops = compare(ch.stored, want); len(ch.differences) > 0 {
		// Not a replace, which would also remove the leaves that are not owned.
		ch.ops = append(ch.ops, gnmiclient.Update("/", want.AppendJSON(nil)))
	}
	return nil
}

// Apply sends the Sets, and returns what differed. A node that needs no change gets no Set, nor
// does any in a dry run. A node that only gives up trees goes last, and keeps them if a node that
// may have been meant to replace them has failed.
func (p *Plan) Apply(ctx context.Context, dryRun bool) []fleet.Result[[]Difference] {
	send := func(ctx context.Context, ch *change) {
		if ch.failure == nil && len(ch.ops) > 0 && !dryRun {
			ch.failure = ch.client.Set(ctx, ch.ops...)
		}
	}
	goesLast := func(ch *change) bool { return len(ch.loses) > 0 && len(ch.gains) == 0 }
	var failed []*change
	for _, r := range fleet.Ask(ctx, p.changes, func(ctx context.Context, _ string, ch *change) (*change, error) {
		if !goesLast(ch) {
			send(ctx, ch)
		}
		return ch, ch.failure
	}) {
		if r.Err != nil {
			failed = append(failed, r.Value)
		}
	}
	return fleet.Ask(ctx, p.changes, func(ctx context.Context, _ string, ch *change) ([]Difference, error) {
		if !goesLast(ch) {
			return ch.differences, ch.failure
		}
		if i := slices.IndexFunc(failed, ch.mayBeReplacedBy); i >= 0 {
			return nil, fmt.Errorf("left unchanged with its trees, since %q did not get its own", failed[i].name)
		}
		send(ctx, ch)
		return ch.differences, ch.failure
	})
}

// mayBeReplacedBy reports whether another node gains a tree. Every tree counts as gained by
// a node that could not be read, so there the name must be that of one that this node loses.
func (ch *change) mayBeReplacedBy(other *change) bool {
	return slices.ContainsFunc(other.gains, func(name string) bool { return other.err == nil || slices.Contains(ch.loses, name) })
}

// checkFleet fails unless the running nodes are exactly the topology's routers.
func checkFleet[C Client](t *topology.Topology, nodes map[string]C) error {
	routers := 0
	for _, n := range t.Nodes {
		if n.Role == config.RoleClient {
			continue
		}
		routers++
		if _, running := nodes[n.Name]; !running {
			return fmt.Errorf("%s: there is no running node %q", t.Name, n.Name)
		}
	}
	if routers != len(nodes) {
		return errors.New(t.Name + " lacks some of the running nodes")
	}
	return nil
}
