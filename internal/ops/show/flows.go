package show

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// A flowEnd is a flow at one node.
type flowEnd struct {
	node          string
	source, group netip.Addr
	*gen.Mrh_Mrh_Flows_Flow_State
}

// readFlows puts a flow's ingress above its egresses, so that a loss shows as a difference between rows.
func readFlows(ctx context.Context, nodes fleet.Fleet) (rows []row, warnings []string, err error) {
	results := fleet.Read(ctx, nodes, "/mrh/flows", "/mrh/node/state/name")
	var ends []flowEnd
	for i, r := range results {
		if status.Code(r.Err) == codes.Unimplemented {
			results[i].Err = errors.New("its release does not list flows")
		}
		flows, node := r.Value.GetFlows(), cmp.Or(r.Node, r.Value.GetNode().GetState().GetName())
		if flows == nil {
			continue
		}
		if n := flows.GetState().GetUnlistedPackets(); n > 0 {
			warnings = append(warnings, fmt.Sprintf("node %q has forwarded %d packets of flows that its list had no room for", node, n))
		}
		for key, flow := range flows.Flow {
			source, _ := netip.ParseAddr(key.Source) // only for sorting
			group, _ := netip.ParseAddr(key.Group)
			ends = append(ends, flowEnd{node, source, group, flow.GetOrCreateState()})
		}
	}
	if len(results) == 1 && results[0].Err != nil {
		return nil, nil, results[0].Err
	}
	if err := fleet.Failures(results); !slices.ContainsFunc(results, func(r fleet.Result[*gen.Mrh_Mrh]) bool { return r.Err == nil }) {
		return nil, nil, err
	} else if err != nil {
		warnings = append(warnings, err.Error())
	}
	slices.SortFunc(ends, func(a, b flowEnd) int {
		return cmp.Or(a.group.Compare(b.group), a.source.Compare(b.source), cmp.Compare(a.Direction, b.Direction), cmp.Compare(a.node, b.node))
	})
	for _, e := range ends {
		rows = append(rows, e.row())
	}
	return rows, warnings, nil
}

func (e flowEnd) row() row {
	return row{
		optional(e.Source), optional(e.Group), enum(e.Direction), str(e.node), optional(e.Tree),
		number(new(e.GetPacketsPerSecond())), number(new(8 * uint64(e.GetOctetsPerSecond()))), number(e.GetOrCreateCounters().Packets),
		list(e.Egresses), optional(e.Reason), optional(e.fragmented()),
	}
}

// fragmented gives the size as senders are told it: without the IP and UDP headers.
func (e flowEnd) fragmented() *string {
	if e.FragmentedAbove == nil {
		return nil
	}
	headers := 40 + 8
	if e.group.Is4() {
		headers = 20 + 8
	}
	return new(fmt.Sprintf("above %d bytes of UDP payload", int(*e.FragmentedAbove)-headers))
}
