//go:build linux

package node

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/gen/probev1"
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
)

const (
	maxProbes     = 100
	probeInterval = 10 * time.Millisecond
	// A run's counts are final once none of its probes has arrived for probeQuiet.
	probeQuiet = 5 * probeInterval
	// flowTimeout is longer than a flow waits for its controller.
	flowTimeout = 3 * time.Second
)

type prober struct {
	probev1.UnimplementedProberServer
	loop *loop
}

func (p prober) Send(ctx context.Context, req *probev1.SendRequest) (*probev1.SendResponse, error) {
	if req.GetCount() < 1 || req.GetCount() > maxProbes {
		return nil, status.Errorf(codes.InvalidArgument, "the count must be from 1 to %d", maxProbes)
	}
	find, err := p.target(ctx, req)
	if err != nil {
		return nil, err
	}
	sent := &probev1.SendResponse{Id: rand.Uint64()}
	for i := range req.GetCount() {
		tree, flow := find() // each time, as a repair may change it
		switch {
		case tree == nil && req.GetGroup() == "":
			return nil, status.Errorf(codes.NotFound, "no tree %q starts at this node", req.GetTree())
		case tree == nil:
			return nil, status.Errorf(codes.NotFound, "no tree of this node matches %s", flow)
		case i == 0:
			sent.Tree, sent.Egresses = tree.Of.Name, tree.Egresses
			p.loop.log.Info("sending probes", "user", gnmiserver.UserName(ctx), "tree", tree.Name, "count", req.GetCount(), "id", sent.GetId())
		}
		p.loop.engine.SendProbe(tree.Tree, flow, sent.GetId())
		if err := pause(ctx); err != nil {
			return nil, err
		}
	}
	return sent, nil
}

// A probeTarget finds the tree to probe, if there is one, and the flow that labels the probes.
type probeTarget func() (*compile.Tree, fib.Flow)

func (p prober) target(ctx context.Context, req *probev1.SendRequest) (probeTarget, error) {
	if req.GetGroup() == "" {
		return func() (t *compile.Tree, flow fib.Flow) {
			if t = p.loop.trees.Tree(req.GetTree()); t != nil {
				flow = fib.Flow{Source: t.Of.Source.Addr(), Group: t.Of.Group.Addr()}
			}
			return t, flow
		}, nil
	}
	flow, err := flows.Parse(req.GetSource(), req.GetGroup())
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	if req.GetTree() != "" {
		return nil, status.Error(codes.InvalidArgument, "give a tree or a group, not both")
	}
	return func() (*compile.Tree, fib.Flow) {
		t, _ := p.loop.trees.Match(flow)
		return t, flow
	}, p.awaitTree(ctx, flow)
}

// awaitTree starts a flow of a dynamic range as its first datagram would, and waits for its tree.
func (p prober) awaitTree(ctx context.Context, flow fib.Flow) error {
	ctx, cancel := context.WithTimeout(ctx, flowTimeout)
	defer cancel()
	for {
		switch t, isOwn := p.loop.trees.Match(flow); {
		case t == nil || !t.Of.IsDynamicRange():
			return nil
		case !p.loop.flows.Start(flow, flows.Host{}):
			return status.Error(codes.ResourceExhausted, "the node has no room for another flow")
		case isOwn:
			return nil
		}
		if err := pause(ctx); err != nil {
			return err
		}
	}
}

func pause(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return status.FromContextError(ctx.Err()).Err()
	case <-time.After(probeInterval):
		return nil
	}
}

// probeAnswers puts runs of probes into the node's record once they have ended. Counts that were published
// sooner could miss the duplicates that are still to come.
type probeAnswers struct {
	due  <-chan time.Time // nil while no run is under way
	last []forward.Probe
}

func (a *probeAnswers) wait() {
	if a.due == nil {
		a.due = time.After(probeQuiet)
	}
}

func (a *probeAnswers) answer(now time.Time, runs []forward.Probe, database *linkstate.Database) {
	var ended []linkstate.Probe
	for _, run := range runs {
		if slices.Contains(a.last, run) {
			ended = append(ended, linkstate.Probe(run))
		}
	}
	database.SetProbes(now, ended)
	if a.last, a.due = runs, nil; len(ended) < len(runs) {
		a.wait()
	}
}
