package controller

import (
	"context"
	"fmt"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

const (
	learnedPath = "/mrh/learned/nodes/node/state"
	// answerTimeout bounds how long a node that hangs holds up the others.
	answerTimeout = 10 * time.Second
)

// A report is what one node runs now.
type report struct {
	name   string
	client Client
	// err is why the node could not be read. The fields below are then zero.
	err error
	// older is set if the node's release learns nothing from its neighbors.
	older  bool
	stored *datatree.Node
	// config has the stored node, links and domain.
	config config.Config
	state  *gen.Mrh_Mrh
}

func (r *report) isEmpty() bool { return r.err == nil && r.config.Node.Name == "" }

func (r *report) storedTrees() *datatree.Node { return r.stored.Child("mrh", "trees", "tree") }

// A survey has a report for each router, by ascending name.
type survey []*report

func takeSurvey[C Client](ctx context.Context, nodes map[string]C) (s survey) {
	for _, r := range fleet.Ask(ctx, nodes, func(ctx context.Context, _ string, client C) (report, error) { return readReport(ctx, client) }) {
		r.Value.name, r.Value.client, r.Value.err = r.Node, nodes[r.Node], r.Err
		s = append(s, &r.Value)
	}
	return s
}

func readReport(ctx context.Context, client Client) (r report, err error) {
	const statusPath = "/mrh/links/link/state/oper-status"
	limited, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	root, err := client.Get(limited, learnedPath, statusPath)
	if r.older = status.Code(err) == codes.Unimplemented; r.older {
		root, err = client.Get(limited, statusPath)
	}
	if err != nil {
		return report{}, err
	}
	if r.stored, err = client.GetConfig(ctx, "/mrh"); err != nil {
		return report{}, err
	}
	r.state = root.GetMrh()
	selected := yangconv.Schema().Select(yangconv.Path("node"), yangconv.Path("links"), yangconv.Path("domain"))
	c, err := new(yangconv.Decoder).Decode(selected.Of(r.stored))
	if err != nil {
		return report{}, err
	}
	r.config = *c
	return r, nil
}

func (s survey) hasOlder() bool {
	return slices.ContainsFunc(s, func(r *report) bool { return r.older })
}

// checkHeard fails unless every node can do without what an earlier release's controller has stored.
func (s survey) checkHeard(t *topology.Topology) error {
	components := t.Components()
	for _, r := range s {
		if r.err != nil {
			return fmt.Errorf("node %q does not answer", r.name)
		} else if r.older {
			return fmt.Errorf("node %q is of an earlier release", r.name)
		}
	}
	for _, r := range s {
		var others []string
		for _, other := range s {
			if components[other.name] == components[r.name] {
				others = append(others, other.config.Node.Address.String())
			}
		}
		if missing := unheard(r.state, r.config.Node.Address.String(), others); len(missing) > 0 {
			i := slices.IndexFunc(s, func(other *report) bool { return other.config.Node.Address.String() == missing[0] })
			return fmt.Errorf("node %q has not heard %q", r.name, s[i].name)
		}
	}
	return nil
}

// unheard returns those of some addresses whose nodes one node has not heard, or whose joins it needs and lacks.
func unheard(state *gen.Mrh_Mrh, own string, addresses []string) []string {
	learned := state.GetLearned().GetNodes()
	needsJoins := learned.GetNode(own).GetState().GetHasCustomers()
	return slices.DeleteFunc(addresses, func(address string) bool {
		s := learned.GetNode(address).GetState()
		return address == own || s.GetReachable() && (!needsJoins || !s.GetHasCustomers() || s.JoinedGroups != nil)
	})
}

// AwaitHeard waits until each node has heard all those to which the topology's links lead.
// Nodes of earlier releases hear nobody, and are not waited for.
func AwaitHeard[C Client](ctx context.Context, t *topology.Topology, nodes map[string]C) error {
	components := t.Components()
	return fleet.Failures(fleet.Ask(ctx, nodes, func(ctx context.Context, node string, client C) (struct{}, error) {
		var missing []string
		for _, n := range t.Nodes {
			if n.Role != config.RoleClient && components[n.Name] == components[node] {
				missing = append(missing, n.Address.String())
			}
		}
		for ; ; time.Sleep(20 * time.Millisecond) {
			root, err := client.Get(ctx, learnedPath)
			switch {
			case status.Code(err) == codes.Unimplemented:
				return struct{}{}, nil
			case ctx.Err() != nil:
				return struct{}{}, fmt.Errorf("has not heard %s", missing[0])
			case err != nil:
				return struct{}{}, err
			}
			if missing = unheard(root.GetMrh(), t.Node(node).Address.String(), missing); len(missing) == 0 {
				return struct{}{}, nil
			}
		}
	}))
}
