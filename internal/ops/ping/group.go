package ping

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// findGroup fills in the ingress of a request for a group: where the group enters now, or else the
// only node with a tree for it. If just one source is sending, it fills in that too.
func findGroup(ctx context.Context, nodes fleet.Fleet, req *Request) error {
	if req.Ingress != "" {
		_, err := nodes.Client(req.Ingress)
		return err
	}
	ingresses, sources := enteringAt(ctx, nodes, req)
	if len(sources) == 1 {
		req.Source = sources[0]
	}
	var failed error
	if len(ingresses) == 0 {
		ingresses, failed = withTreeFor(ctx, nodes, req)
	}
	switch {
	case len(ingresses) == 1:
		req.Ingress = ingresses[0]
		return nil
	case len(ingresses) > 1:
		return fmt.Errorf("%s may enter at %d nodes, so name one with --ingress%s", req.Group, len(ingresses), suggest.Names("", slices.Values(ingresses)))
	case failed != nil:
		return fmt.Errorf("no node that answers has a tree for %s: %w", req.Group, failed)
	case !req.Source.IsValid():
		return fmt.Errorf("no node has a tree for %s from any source; for that of one source, give --source", req.Group)
	}
	return fmt.Errorf("no node has a tree for %s from %s", req.Group, req.Source)
}

func enteringAt(ctx context.Context, nodes fleet.Fleet, req *Request) (ingresses []string, sources []netip.Addr) {
	// A node that fails here may be of a release that lists no flows.
	for _, r := range fleet.Read(ctx, nodes, yangconv.Path("flows", "flow", "*", req.Group.String(), "ingress", "state", "source").String()) {
		if r.Value.GetFlows() == nil {
			continue
		}
		for key := range r.Value.GetFlows().Flow {
			if source, err := netip.ParseAddr(key.Source); err == nil && (source == req.Source || !req.Source.IsValid()) {
				ingresses, sources = append(ingresses, r.Node), append(sources, source)
			}
		}
	}
	return slices.Compact(ingresses), sources
}

func withTreeFor(ctx context.Context, nodes fleet.Fleet, req *Request) (ingresses []string, failed error) {
	results := fleet.Read(ctx, nodes, "/mrh/trees/tree/config/group", "/mrh/trees/tree/config/source")
	for _, r := range results {
		if r.Value.GetTrees() == nil {
			continue
		}
		for _, tree := range r.Value.GetTrees().Tree {
			group, _ := config.ParsePrefix(tree.GetConfig().GetGroup())
			source, _ := config.ParsePrefix(tree.GetConfig().GetSource()) // absent for any source
			if group.Contains(req.Group) && (source.Bits() <= 0 || source.Contains(req.Source)) {
				ingresses = append(ingresses, r.Node)
			}
		}
	}
	return slices.Compact(ingresses), fleet.Failures(results)
}

// lastRevisionWithoutGroups is the YANG revision of release ff0ddf2, whose nodes ignore the group in a request for probes.
const lastRevisionWithoutGroups = "2026-12-20"

func ignoresGroups(ctx context.Context, client *gnmiclient.Client) bool {
	reply, _ := gnmi.NewGNMIClient(client.Conn()).Capabilities(ctx, &gnmi.CapabilityRequest{}) // on failure, the probe's own error stands
	return slices.ContainsFunc(reply.GetSupportedModels(), func(m *gnmi.ModelData) bool {
		return m.GetName() == "mrh" && m.GetVersion() <= lastRevisionWithoutGroups
	})
}
