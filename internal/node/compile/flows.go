package compile

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// Match returns the tree that a flow enters: its own, or else the configured one. It may be nil.
func (r *Result) Match(flow fib.Flow) *Tree {
	if t := r.Flows[flow]; t != nil {
		return t
	}
	t, _ := r.ranges.Match(flow)
	return t
}

// compileFlows gives each flow of a dynamic range a tree: the range's, with more egresses.
func (r treeCompiler) compileFlows(ctx context.Context) error {
	if r.Answers == nil {
		return nil
	}
	r.Flows = make(map[fib.Flow]*Tree, len(r.Answers.Joined))
	// One host can start thousands of flows with the same receivers. They share a tree, so that they delay no repair.
	type input struct {
		of     *Tree
		joined string
		was    [sha256.Size]byte // the digest of the headers to keep, if there can be no new ones
	}
	made := map[input]*Tree{}
	for flow, joined := range r.Answers.Joined {
		of, matches := r.ranges.Match(flow)
		if !matches || !of.Config.IsDynamicRange() {
			continue // a Set has changed the ranges, and the flow will expire
		}
		s, was := r.Scheme(of.Config.Scheme), r.old.Flows[flow]
		if r.stillHolds(was, s) && was.of == of.Config && slices.Equal(was.joined, joined) {
			r.Flows[flow] = was
			continue
		}
		in := input{of: of, joined: fmt.Sprintf("%q", joined)}
		if was != nil {
			in.was = was.digest
		}
		if r.Flows[flow] = made[in]; made[in] != nil {
			continue
		}
		t := newTree(r.withJoined(of.Config, joined), s)
		t.of, t.joined, r.Flows[flow], made[in] = of.Config, joined, t, t
		if err := r.add(ctx, t, was, s); err != nil {
			return err
		}
	}
	return nil
}

// withJoined adds egresses to a tree. It leaves out any that would keep the others from being served.
func (r *Result) withJoined(c *config.Tree, joined []string) *config.Tree {
	tree := *c
	tree.Egresses = slices.Clone(c.Egresses)
	for _, name := range joined {
		if r.Domain.Connects(r.Config.Node.Name, name) && r.Domain.Node(name).Role == config.RoleEdge {
			tree.Egresses = append(tree.Egresses, name)
		}
	}
	slices.Sort(tree.Egresses)
	tree.Egresses = slices.Compact(tree.Egresses)
	return &tree
}

// ChangedFlows returns the flows whose trees differ between two results.
func (r *Result) ChangedFlows(old *Result) (changed []fib.Flow) {
	if r == old {
		return nil
	}
	for flow, t := range r.Flows {
		if t != old.Flows[flow] {
			changed = append(changed, flow)
		}
	}
	for flow := range old.Flows {
		if r.Flows[flow] == nil {
			changed = append(changed, flow)
		}
	}
	return changed
}
