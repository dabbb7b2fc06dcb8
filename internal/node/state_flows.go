//go:build linux

package node

import (
	"math"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

func flowDirection(end netdev.FlowEnd) gen.E_Mrh_FlowDirection {
	if end.Egress {
		return gen.Mrh_FlowDirection_egress
	}
	return gen.Mrh_FlowDirection_ingress
}

func (r *report) flows() error {
	if !r.wanted.Wants("flows") {
		return nil
	}
	out := r.out.GetOrCreateFlows()
	out.GetOrCreateState().UnlistedPackets = &r.stats.Unlisted
	if !r.wanted.Wants("flows", "flow") {
		return nil
	}
	r.backend.sweeper.noteReading()
	all, err := r.engine.Flows()
	gauge := func(n uint64) *uint32 { return new(uint32(min(n, math.MaxUint32))) }
	wanted := r.wanted.Child("flows", "flow")
	for end, traffic := range all {
		source, group, direction := end.Source.String(), end.Group.String(), flowDirection(end)
		if !wanted.Entry(source, group, direction.String()).Wants() {
			continue
		}
		state := out.GetOrCreateFlow(source, group, direction).GetOrCreateState()
		state.Source, state.Group, state.Direction = &source, &group, direction
		state.PacketsPerSecond, state.OctetsPerSecond = gauge(traffic.PerSecond.Packets), gauge(traffic.PerSecond.Octets)
		state.Counters = &gen.Mrh_Mrh_Flows_Flow_State_Counters{Packets: &traffic.Total.Packets, Octets: &traffic.Total.Octets}
		if !end.Egress {
			state.FragmentedAbove = yangconv.Leaf(uint32(traffic.FragmentedAbove))
			r.flowTree(end.Flow, state)
		}
	}
	return err
}

func (r *report) flowTree(flow fib.Flow, state *gen.Mrh_Mrh_Flows_Flow_State) {
	t, isOwn := r.backend.trees.Match(flow)
	if t == nil {
		return
	}
	switch effects := r.effects(t); {
	case len(effects.Causes) > 0:
		state.Status, state.Reason = gen.Mrh_Mrh_Flows_Flow_State_Status_degraded, reasonOf(effects)
		state.UnreachedEgresses, state.LossyEgresses = effects.Unreached, effects.Lossy
	case len(t.Copies) == 0:
		state.Status = gen.Mrh_Mrh_Flows_Flow_State_Status_idle
	default:
		state.Status = gen.Mrh_Mrh_Flows_Flow_State_Status_active
	}
	if state.Tree = &t.Of.Name; isOwn {
		if state.Headers = headersInHex(t); len(t.Egresses) > 0 {
			state.Egresses = t.Egresses
		}
	}
}
