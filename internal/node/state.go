//go:build linux

package node

import (
	"context"
	"errors"
	"slices"

	"github.com/openconfig/ygot/ygot"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/version"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/routing"
)

// A report is one reading of the node's state.
type report struct {
	*running
	backend   *backend
	engine    *forward.Engine
	bfd       map[bfd.Neighbor]bfd.Report
	stats     *forward.Stats
	wanted    datatree.Selection
	out       *gen.Mrh_Mrh
	effectsOf map[*compile.Tree]routing.Effects
}

// State implements gnmiserver.Backend.
func (b *backend) State(ctx context.Context, selected datatree.Selection) (ygot.GoStruct, error) {
	r := &report{running: b.now.Load(), backend: b, engine: b.engine, bfd: b.bfd.Reports(), wanted: selected.Child("mrh"), out: new(gen.Mrh_Mrh)}
	if r.wanted.Wants("node") || r.wanted.Wants("schemes") || r.wanted.Wants("flows") {
		var err error
		if r.stats, err = b.engine.Stats(); err != nil {
			return nil, err
		}
	}
	for section, fill := range map[string]func(){
		"node": r.nodeState, "interfaces": r.interfaces, "nift": r.niftState, "schemes": r.schemeStates, "trees": r.trees, "probes": r.probes,
		"history": r.history, "domain": r.domain, "learned": r.learnedState, "peering": r.peering,
	} {
		if r.wanted.Wants(section) {
			fill()
		}
	}
	if state := r.out.GetNode().GetState(); state != nil {
		b.processState(state)
		r.changes(state)
	}
	return &gen.Root{Mrh: r.out}, errors.Join(r.linkStates(), r.flows(), r.deviceCounters(), b.awaitDatapath(ctx))
}

// derived is the YANG data of what discovery has filled in.
type derived struct {
	of   *config.Config
	data *datatree.Node
}

// Derived implements gnmiserver.Deriver.
func (b *backend) Derived() *datatree.Node {
	now := b.now.Load()
	c := now.config
	if c == now.compiled.Config {
		return nil
	}
	if last := b.derived.Load(); last != nil && last.of == c {
		return last.data
	}
	matched := slices.DeleteFunc(slices.Clone(c.Interfaces), func(in config.Interface) bool { return now.found.Patterns[in.Name] == "" })
	data, err := yangconv.Encode(&config.Config{Node: c.Node, Interfaces: matched, Links: c.Links, Domain: c.Domain})
	if err != nil {
		b.log.Error("cannot report what was discovered", "error", err)
	}
	b.derived.Store(&derived{c, data})
	return data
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
	if r.backend.lacksKey(r.compiled.Config) {
		node.GetOrCreateDiscovery().GetOrCreateState().Reason = new(errNoKey.Error())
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

// lastEnumeratedDrop is the last value of the model's type drop-reason, whose description says why it cannot
// grow. Later reasons are reported by name.
const lastEnumeratedDrop = fib.DropSendFailed

func (r *report) probes() {
	for _, p := range r.engine.Probes() {
		r.out.GetOrCreateProbes().GetOrCreateProbe(p.ID).State = &gen.Mrh_Mrh_Probes_Probe_State{
			Id: &p.ID, Received: &p.Received, Delivered: &p.Delivered,
		}
	}
}
