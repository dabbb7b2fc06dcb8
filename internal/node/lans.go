//go:build linux

package node

import (
	"math"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
)

// reach tells an election where this node's tree would take a flow now. Any goroutine may call it.
func (l *loop) reach(flow fib.Flow) (reach lan.Reach) {
	now := l.now.Load()
	t, _ := l.trees.Match(flow)
	if t == nil || now.config == nil {
		return reach
	}
	const precision = 16
	rank := precision * len(t.Reached)
	if t.Of.IsDynamicRange() {
		// The routers of a LAN usually serve the same joins, so all of them compete, and only a fault should
		// move the flow. Each also counts a join by its own hosts, so that any join raises all their ranks
		// equally.
		const healthy = 1 << 15
		reach.Egresses, rank = math.MaxUint64, healthy
		if wanted := len(t.Egresses); wanted > 0 {
			rank = healthy * len(t.Reached) / wanted
		}
		isWantedHere := l.neighbors.database.Join(now.config.Node.Address, flow.Group).Wants(flow.Source)
		if len(t.Reached) == 0 && (!isWantedHere || now.customerCount == 1) {
			// This node has no receiver, perhaps because it is cut off and hears of no join. It must lose to any
			// router that has a receiver.
			rank >>= 10
		} else if reach.Indexes = l.trees.Partition(); reach.Indexes != nil {
			// A peer in another part of a split domain serves other receivers, so both forward.
			reach.Egresses = 0
		}
		if rank += len(t.Reached); isWantedHere {
			rank++
		}
		if len(now.unheard) > 0 && !l.flows.IsFollowed() {
			rank /= 2
		}
	} else if reach.Indexes = t.Reached; now.customerCount > 1 { // the node's other customers get the flow without a copy
		reach.Indexes = append(slices.Clone(t.Reached), now.config.Node.Index)
		slices.Sort(reach.Indexes)
	} else if len(t.Reached) == 0 { // this node is cut off, and gives way to a peer that serves the same egresses
		for _, name := range t.Egresses {
			if n := now.routes.Node(name); n != nil {
				reach.Indexes = append(reach.Indexes, n.Index)
			}
		}
		slices.Sort(reach.Indexes)
	}
	for _, index := range reach.Indexes {
		reach.Egresses |= 1 << (index % 64)
	}
	// Only the header says which egresses lie behind a failed port, so assume that each copy serves an equal
	// share of them.
	if len(t.Copies) > 0 {
		rank = rank * now.usable(t.Copies) / len(t.Copies)
	} else if len(t.Reached) > 0 { // it could not be encoded
		rank = 0
	}
	reach.Rank = uint16(min(rank, math.MaxUint16))
	return reach
}

// usable counts the copies whose ports work.
func (r *running) usable(copies []fib.Copy) (count int) {
	for _, c := range copies {
		if r.links.Ports[c.Port].IsUsable() {
			count++
		}
	}
	return count
}
