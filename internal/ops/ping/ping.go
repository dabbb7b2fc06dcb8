// Package ping sends probes down a running tree, and finds out how far they got.
package ping

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/mrh-nos/mrh-nos/gen/probev1"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

const pollInterval = 50 * time.Millisecond

// A Request says what to probe.
type Request struct {
	// Tree may be empty if there is only one.
	Tree string
	// Ingress may be empty if only one node has a tree of that name.
	Ingress string
	Count   int
	// Wait is how long to wait for the probes to arrive.
	Wait time.Duration
}

// Run probes a tree. Lost probes show in the report, and are not an error.
func Run(ctx context.Context, nodes fleet.Fleet, req Request) (*Report, error) {
	name, ingress, err := fleet.FindTree(ctx, nodes, req.Tree, req.Ingress)
	if err != nil {
		return nil, err
	}
	req.Tree = name
	paths, err := expectedPaths(ctx, nodes, ingress, req.Tree)
	if err != nil {
		return nil, fmt.Errorf("node %q: %w", ingress, err)
	}
	if len(paths) == 0 {
		return &Report{Tree: req.Tree, Ingress: ingress, Egresses: []Egress{}}, nil
	}
	client := nodes[ingress]
	sent, err := probev1.NewProberClient(client.Conn()).Send(ctx, &probev1.SendRequest{Tree: req.Tree, Count: uint32(req.Count)})
	if err != nil {
		return nil, fmt.Errorf("node %q: %w", ingress, client.Explain(err))
	}

	for deadline := time.Now().Add(req.Wait); ; time.Sleep(pollInterval) {
		late := time.Now().After(deadline)
		report := newReport(req, ingress, paths, collect(ctx, nodes, sent.GetId()))
		if report.Err() == nil || late || ctx.Err() != nil {
			return report, ctx.Err()
		}
	}
}

// A probeCount is one node's counters for a run of probes, or why they could not be read.
type probeCount struct {
	received, delivered int
	err                 error
}

func collect(ctx context.Context, nodes fleet.Fleet, id uint64) map[string]probeCount {
	seen := map[string]probeCount{}
	for _, r := range fleet.Read(ctx, nodes, yangconv.Path("probes", "probe", strconv.FormatUint(id, 10)).String()) {
		state := r.Value.GetProbes().GetProbe(id).GetState()
		seen[r.Node] = probeCount{int(state.GetReceived()), int(state.GetDelivered()), r.Err}
	}
	return seen
}

// lastToSee returns the position on a path of the last node that saw every probe.
func lastToSee(path []string, count int, seen map[string]probeCount) int {
	for i, node := range slices.Backward(path) {
		if seen[node].received >= count {
			return i
		}
	}
	return 0
}
