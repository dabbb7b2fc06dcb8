//go:build linux

package node

import (
	"context"
	"errors"
	"iter"
	"maps"

	"github.com/openconfig/ygot/ygot"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/version"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
)

// A report is one reading of the node's state.
type report struct {
	*running
	node     *node
	engine   engine
	sessions map[bfd.Neighbor]bfd.Report
	stats    *forward.Stats
	wanted   datatree.Selection
	out      *gen.Mrh_Mrh
}

// State implements gnmiserver.Backend.
func (n *node) State(_ context.Context, selected datatree.Selection) (ygot.GoStruct, error) {
	r := &report{running: n.now.Load(), node: n, engine: n.engine, sessions: n.bfd.Reports(), wanted: selected.Child("mrh"), out: new(gen.Mrh_Mrh)}
	if r.wanted.Wants("node") || r.wanted.Wants("schemes") || r.wanted.Wants("flows") {
		var err error
		if r.stats, err = n.engine.Stats(); err != nil {
			return nil, err
		}
	}
	for section, fill := range map[string]func(){
		"node": r.nodeState, "interfaces": r.interfaces, "nift": r.nift, "schemes": r.schemes, "trees": r.trees, "probes": r.probes,
		"history": r.history,
	} {
		if r.wanted.Wants(section) {
			fill()
		}
	}
	if state := r.out.GetNode().GetState(); state != nil {
		n.processState(state)
		r.changes(state)
	}
	return &gen.Root{Mrh: r.out}, errors.Join(r.links(), r.flows(), r.deviceCounters())
}

// selectedOf yields those of a list's entries that were asked for.
func selectedOf[V any](list datatree.Selection, entries map[string]V) iter.Seq2[string, V] {
	keys, all := list.Keys()
	if all {
		return maps.All(entries)
	}
	return func(yield func(string, V) bool) {
		for _, key := range keys {
			if v, ok := entries[key]; ok && !yield(key, v) {
				return
			}
		}
	}
}

func (r *report) nodeState() {
	s := r.stats
	datapath, reason := r.engine.Datapath()
	node := r.out.GetOrCreateNode()
	node.State = &gen.Mrh_Mrh_Node_State{
		Version: new(version.Number), Datapath: gen.Mrh_Mrh_Node_State_Datapath_socket, DatapathReason: &reason,
		Counters: &gen.Mrh_Mrh_Node_State_Counters{
			KernelPackets: &s.KernelPackets, SocketPackets: &s.SocketPackets, BeyondKernelLimits: &s.BeyondKernelLimits,
			Delivered: &s.Delivered, Fragmented: &s.Fragmented, PacketTooBigSent: &s.PacketTooBigSent,
		},
		Cache: &gen.Mrh_Mrh_Node_State_Cache{
			Hits: &s.CacheHits, Misses: &s.CacheMisses,
			Entries: new(uint32(s.CacheEntries)), KernelEntries: new(uint32(s.KernelCacheEntries)),
		},
	}
	if datapath == forward.Kernel {
		node.State.Datapath = gen.Mrh_Mrh_Node_State_Datapath_kernel
	}
	drops := node.GetOrCreateDrops()
	for _, d := range fib.Drops() {
		if d <= lastEnumeratedDrop {
			reason := gen.E_Mrh_DropReason(d) // both count from 1, in the same order
			drops.GetOrCreateDrop(reason).State = &gen.Mrh_Mrh_Node_Drops_Drop_State{Reason: reason, Packets: new(s.Drops[d])}
		} else {
			drops.GetOrCreateNamedDrop(d.String()).State = &gen.Mrh_Mrh_Node_Drops_NamedDrop_State{Reason: new(d.String()), Packets: new(s.Drops[d])}
		}
	}
}

// lastEnumeratedDrop ends the model's type drop-reason, which says why it cannot grow.
const lastEnumeratedDrop = fib.DropSendFailed

func (r *report) probes() {
	for _, p := range r.engine.Probes() {
		r.out.GetOrCreateProbes().GetOrCreateProbe(p.ID).State = &gen.Mrh_Mrh_Probes_Probe_State{
			Id: &p.ID, Received: &p.Received, Delivered: &p.Delivered,
		}
	}
}
