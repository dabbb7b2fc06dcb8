//go:build linux

package node

import (
	"context"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
)

const sweepInterval = time.Second

func (n *node) flowEvents() flows.Events {
	return flows.Events{
		Answers: func() {
			signal(n.flowChanges)
			signal(n.groups.changes)
		},
		IsFollowed: func() { n.server.Changed(yangconv.Path("trees")) },
	}
}

// rangeTraffic is what has entered each dynamic range, through flows past and present. It is immutable.
type rangeTraffic struct {
	byTree map[string]netdev.Traffic
	byFlow map[fib.Flow]netdev.Traffic // of the present ones
}

// sweepFlows keeps the flows' rates up to date and ends the silent ones, until ctx ends.
func (n *node) sweepFlows(ctx context.Context) {
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-n.engine.NewProbes():
			n.server.Changed(yangconv.Path("probes"))
		case <-ticker.C:
			changed, err := n.engine.SweepFlows(time.Now())
			if err != nil {
				n.log.Error("cannot count the flows", "error", err)
			}
			n.announceFlows(changed)
			before, now := n.rangeTraffic.Load(), n.addUpRanges()
			n.engine.CountDrops(fib.DropPluginUnavailable, n.flows.Expire(time.Now(), n.now.Load().activeFlows(before, now)))
		}
	}
}

// activeFlows returns those that had datagrams between two sweeps. On a LAN's standby, these enter no tree.
func (r *running) activeFlows(before, now *rangeTraffic) map[fib.Flow]bool {
	active := make(map[fib.Flow]bool, len(now.byFlow))
	for flow, entered := range now.byFlow {
		is := entered != before.byFlow[flow]
		for _, s := range r.speakers {
			is = is || s.datapath.Follows(flow)
		}
		active[flow] = is
	}
	return active
}

func (n *node) addUpRanges() *rangeTraffic {
	compiled, old := n.now.Load().compiled, n.rangeTraffic.Load()
	next := &rangeTraffic{map[string]netdev.Traffic{}, make(map[fib.Flow]netdev.Traffic, len(compiled.Flows))}
	for name, sum := range old.byTree {
		if compiled.Trees[name] != nil {
			next.byTree[name] = sum
		}
	}
	for flow, t := range compiled.Flows {
		if !flow.Source.IsValid() {
			continue // a probe's
		}
		now, before := n.engine.Entered(flow.Range()), old.byFlow[flow]
		if now.Packets < before.Packets || now.Octets < before.Octets { // it has ended and started again
			before = netdev.Traffic{}
		}
		next.byFlow[flow] = now
		next.byTree[t.Name] = next.byTree[t.Name].Plus(netdev.Traffic{Packets: now.Packets - before.Packets, Octets: now.Octets - before.Octets})
	}
	n.rangeTraffic.Store(next)
	return next
}

// announceFlows tells subscribers of flows that have started, ended or changed.
func (n *node) announceFlows(changed []netdev.FlowEnd) {
	if len(changed) > manyEntries {
		n.server.Changed(yangconv.Path("flows"))
		return
	}
	var paths []datatree.Path
	for _, end := range changed {
		if end.Source.IsValid() {
			paths = append(paths, yangconv.Path("flows", "flow", end.Source.String(), end.Group.String(), flowDirection(end).String()))
		}
	}
	if len(paths) > 0 {
		n.server.Changed(paths...)
	}
}

func (n *node) announceFlowTrees(was, now *compile.Result) {
	if was.Config != now.Config { // any flow may match another tree
		n.server.Changed(yangconv.Path("flows"))
		return
	}
	var changed []netdev.FlowEnd
	for _, flow := range now.ChangedFlows(was) {
		changed = append(changed, netdev.FlowEnd{Flow: flow})
	}
	n.announceFlows(changed)
}
