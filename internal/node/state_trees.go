//go:build linux

package node

import (
	"encoding/hex"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
)

func (r *report) trees() {
	wanted := r.wanted.Child("trees", "tree")
	if !wanted.Wants("state") {
		return
	}
	if wanted.Wants("state", "counters") {
		r.backend.sweeper.noteReading()
	}
	headers := wanted.Wants("state", "headers")
	for name, t := range r.selectedTrees(wanted) {
		entered := r.engine.Entered(t.Of.Range()).Plus(r.backend.sweeper.traffic.Load().byTree[name])
		state := r.out.GetOrCreateTrees().GetOrCreateTree(name).GetOrCreateState()
		state.Counters = &gen.Mrh_Mrh_Trees_Tree_State_Counters{Packets: &entered.Packets, Octets: &entered.Octets}
		if len(t.Joined) > 0 && len(t.Egresses) > 0 {
			state.Egresses = t.Egresses
		}
		if len(t.Shared.Nodes) > 0 {
			state.SharedNodes = t.Shared.Nodes
		}
		if len(t.Shared.Links) > 0 {
			state.SharedLinks = t.Shared.Links
		}
		effects := r.effects(t)
		if t.Of.IsDynamicRange() {
			effects = r.rangeEffects(t)
		}
		switch {
		case len(effects.Causes) > 0:
			state.Status, state.Reason = gen.Mrh_Mrh_Trees_Tree_State_Status_degraded, reasonOf(effects)
			state.UnreachedEgresses, state.LossyEgresses = effects.Unreached, effects.Lossy
		case len(t.Copies) == 0 && !t.Of.IsDynamicRange():
			state.Status, state.Reason = gen.Mrh_Mrh_Trees_Tree_State_Status_idle, new("the tree has no egress")
		default:
			state.Status = gen.Mrh_Mrh_Trees_Tree_State_Status_active
		}
		if len(t.Copies) > 0 {
			state.PayloadMtu = new(uint32(r.engine.PayloadMTU(&forward.Tree{Tree: t.Tree, Limits: t.Limits})))
		}
		if headers {
			state.Headers = headersInHex(t)
		}
	}
}

// headersInHex returns a tree's headers as they are on the wire.
func headersInHex(t *compile.Tree) []string {
	var out []string
	for _, c := range t.Copies {
		if len(c.Header) > 0 {
			out = append(out, hex.EncodeToString(append([]byte{packet.ProtocolOf(t.Of.Group.Addr())}, c.Header[1:]...)))
		}
	}
	return out
}

func (r *report) selectedTrees(list datatree.Selection) map[string]*compile.Tree {
	names, all := list.Keys()
	if all {
		return r.backend.trees.Configured()
	}
	selected := map[string]*compile.Tree{}
	for _, name := range names {
		if t := r.backend.trees.Tree(name); t != nil {
			selected[name] = t
		}
	}
	return selected
}
