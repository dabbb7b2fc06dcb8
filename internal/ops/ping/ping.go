// Package ping sends probes down a running tree, and finds out how far they got.
package ping

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/gen/probev1"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

const pollInterval = 50 * time.Millisecond

// A Request says what to probe.
type Request struct {
	// Tree may be empty if there is only one.
	Tree string
	// Ingress may be empty if only one node has such a tree.
	Ingress string
	// Group, if set, stands in for Tree. Source is optional.
	Group, Source netip.Addr
	Count         int
	// Wait is how long to wait for the probes to arrive.
	Wait time.Duration
}

// Run probes a tree, or the one that a group takes. Lost probes show in the report, and are not an error.
func Run(ctx context.Context, nodes fleet.Fleet, req Request) (_ *Report, err error) {
	if req.Group.IsValid() {
		err = findGroup(ctx, nodes, &req)
	} else {
		req.Tree, req.Ingress, err = fleet.FindTree(ctx, nodes, req.Tree, req.Ingress)
	}
	if err != nil {
		return nil, err
	}
	id, domain, paths, err := send(ctx, nodes, &req)
	if err != nil {
		return nil, fmt.Errorf("node %q: %w", req.Ingress, err)
	}
	losses, err := readLosses(ctx, nodes[req.Ingress], domain)
	if err != nil {
		return nil, fmt.Errorf("node %q: %w", req.Ingress, err)
	}
	for deadline := time.Now().Add(req.Wait); ; time.Sleep(pollInterval) {
		late := time.Now().After(deadline)
		seen := collect(ctx, nodes, id)
		collectHeard(ctx, nodes[req.Ingress], id, domain, seen)
		report := newReport(req, paths, seen)
		if len(paths) == 0 || report.Err() == nil || late || ctx.Err() != nil {
			for i, r := range paths {
				report.Egresses[i].LosingLinks = lossesOn(r.path, losses)
			}
			return report, ctx.Err()
		}
	}
}

// send has the ingress send the probes, and returns where they should go. It fills in a group's tree.
func send(ctx context.Context, nodes fleet.Fleet, req *Request) (id uint64, domain []*config.DomainNode, paths []route, err error) {
	message := &probev1.SendRequest{Tree: req.Tree, Count: uint32(req.Count)}
	if req.Group.IsValid() {
		message.Group = req.Group.String()
	}
	if req.Source.IsValid() {
		message.Source = req.Source.String()
	}
	client := nodes[req.Ingress]
	sent, err := probev1.NewProberClient(client.Conn()).Send(ctx, message)
	if req.Group.IsValid() && status.Code(err) == codes.NotFound && ignoresGroups(ctx, client) {
		return 0, nil, nil, errors.New("its release probes only by --tree")
	} else if err != nil {
		return 0, nil, nil, client.Explain(err)
	}
	req.Tree = cmp.Or(req.Tree, sent.GetTree())
	c, tree, err := readTree(ctx, client, req.Tree)
	switch {
	case err != nil:
		return 0, nil, nil, err
	case req.Group.IsValid():
		tree.Egresses = sent.GetEgresses()
	case tree.IsDynamicRange():
		return 0, nil, nil, fmt.Errorf("each group of tree %q has egresses of its own, so name one with --group", tree.Name)
	}
	paths, err = expectedPaths(ctx, nodes, req.Ingress, c, tree)
	return sent.GetId(), c.Domain, paths, err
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

// collectHeard adds the routers that were not asked, from what they have told the ingress.
func collectHeard(ctx context.Context, ingress fleet.Getter, id uint64, domain []*config.DomainNode, seen map[string]probeCount) {
	others := slices.DeleteFunc(slices.Clone(domain), func(n *config.DomainNode) bool {
		_, asked := seen[n.Name]
		return asked || n.Role == config.RoleClient
	})
	if len(others) == 0 {
		return
	}
	run := yangconv.Path("learned", "nodes", "node", "*", "probes", "probe", strconv.FormatUint(id, 10))
	read := fleet.Read(ctx, map[string]fleet.Getter{"": ingress}, run.String(), "/mrh/learned/nodes/node/state/reachable")[0]
	if status.Code(read.Err) == codes.Unimplemented {
		read.Err = errors.New("the ingress's release hears no answers, so name the other nodes with --topology")
	}
	for _, n := range others {
		record, err := fleet.Heard(read.Value.GetLearned(), n)
		state := record.GetProbes().GetProbe(id).GetState()
		seen[n.Name] = probeCount{int(state.GetReceived()), int(state.GetDelivered()), cmp.Or(read.Err, err)}
	}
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
