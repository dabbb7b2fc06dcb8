//go:build linux

package node

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

func (r *report) niftState() {
	routes := cmp.Or(r.nift, r.routes)
	entries, configured := routes.Tables.NIFT(), map[sdk.NodeIndex]bool{}
	for _, e := range r.config.NIFT {
		configured[e.Index] = true
	}
	masks := map[sdk.NodeIndex]*string{}
	for _, e := range entries {
		state := r.out.GetOrCreateNift().GetOrCreateEntry(uint16(e.Index)).GetOrCreateState()
		switch state.Index = new(uint16(e.Index)); {
		case configured[e.Index]:
			state.Origin = gen.Mrh_Mrh_Nift_Entry_State_Origin_static
		case r.config.Node.NIFTFromRoutes:
			state.Origin = gen.Mrh_Mrh_Nift_Entry_State_Origin_route
		default:
			state.Computed = new(true)
		}
		if e.NextHopIndex == 0 {
			continue
		}
		if masks[e.NextHopIndex] == nil {
			masks[e.NextHopIndex] = new(maskText(routes.Tables.Mask(e.NextHopIndex), entries[len(entries)-1].Index))
		}
		state.NextHopAddress, state.NextHopIndex = new(e.NextHopAddress.String()), new(uint16(e.NextHopIndex))
		state.Link, state.SameNextHopMask = yangconv.Leaf(uint16(e.Link)), masks[e.NextHopIndex]
	}
}

// maskText writes a mask as the draft's Figures 5 and 6 do.
func maskText(mask sdk.Mask, highest sdk.NodeIndex) string {
	text := bytes.Repeat([]byte{'0'}, int(highest))
	for index := range mask.All() {
		text[index-1] = '1'
	}
	return string(text)
}

// domain reports the links that trees go around. The server repeats the rest from the configuration.
func (r *report) domain() {
	for end := range r.routes.Avoided {
		if end.Number != 0 {
			node := r.out.GetOrCreateDomain().GetOrCreateNodes().GetOrCreateNode(end.Node)
			node.GetOrCreateLinks().GetOrCreateLink(uint16(end.Number)).GetOrCreateState().Enabled = new(false)
		}
	}
}

func (r *report) learnedState() {
	database := r.backend.neighbors.database
	for _, n := range r.nodes {
		address := n.Address.String()
		wanted := r.wanted.Child("learned", "nodes", "node").Entry(address)
		if !wanted.Wants() {
			continue
		}
		entry := r.out.GetOrCreateLearned().GetOrCreateNodes().GetOrCreateNode(address)
		entry.State = &gen.Mrh_Mrh_Learned_Nodes_Node_State{
			Address: &address, Name: yangconv.Leaf(n.Name), Index: yangconv.Leaf(uint16(n.Index)), Version: &n.Version,
			Reachable: &n.Reachable, HasCustomers: &n.HasCustomers, Problem: yangconv.Leaf(r.found.Problems[n.Address]),
			CustomerInterfaces: n.CustomerInterfaces, LocalInterface: yangconv.Leaf(n.LocalInterface),
		}
		for _, p := range n.Probes {
			entry.GetOrCreateProbes().GetOrCreateProbe(p.ID).State = &gen.Mrh_Mrh_Learned_Nodes_Node_Probes_Probe_State{
				Id: &p.ID, Received: &p.Received, Delivered: &p.Delivered,
			}
		}
		for _, s := range n.Schemes {
			entry.State.Schemes = append(entry.State.Schemes, s.Name)
		}
		if n.JoinsKnown {
			entry.State.JoinedGroups = new(uint32(database.JoinCount(n.Address)))
		}
		if wanted.Wants("links") {
			r.learnedLinks(n.Record, entry)
		}
		for group, j := range selectedJoins(database, n.Address, wanted.Child("groups", "group")) {
			entry.GetOrCreateGroups().GetOrCreateGroup(group.String()).State = &gen.Mrh_Mrh_Learned_Nodes_Node_Groups_Group_State{
				Address: new(group.String()), Exclude: &j.Exclude, Sources: addressTexts(j.Sources),
			}
		}
	}
}

func (r *report) learnedLinks(of *linkstate.Record, out *gen.Mrh_Mrh_Learned_Nodes_Node) {
	for _, l := range of.Links {
		state := out.GetOrCreateLinks().GetOrCreateLink(uint16(l.Number)).GetOrCreateState()
		state.Number, state.Drained, state.Cost, state.Mtu = new(uint16(l.Number)), &l.Drained, &l.Cost, yangconv.Leaf(uint32(l.MTU))
		state.LossPpm = yangconv.Leaf(l.LossPPM)
		if state.OperStatus = gen.Mrh_OperStatus_down; l.Up {
			state.OperStatus = gen.Mrh_OperStatus_up
		}
		if state.Interface = yangconv.Leaf(l.Interface); l.Neighbor.IsValid() {
			state.Neighbor = new(l.Neighbor.String())
		}
		if far := r.node(l.Neighbor); far.Record != nil && l.RemoteIfindex != 0 {
			if i := slices.IndexFunc(far.Links, func(back linkstate.Link) bool { return back.Neighbor == of.Address && back.Ifindex == l.RemoteIfindex }); i >= 0 {
				state.NeighborLink = yangconv.Leaf(uint16(far.Links[i].Number))
			}
		}
	}
}

func selectedJoins(database *linkstate.Database, node netip.Addr, list datatree.Selection) map[netip.Addr]linkstate.Join {
	keys, all := list.Keys()
	if all && list.Wants() {
		return database.Joins(node)
	}
	joins := map[netip.Addr]linkstate.Join{}
	for _, key := range keys {
		group, _ := netip.ParseAddr(key) // no group has the zero address
		if j := database.Join(node, group); j.Exclude || len(j.Sources) > 0 {
			joins[group] = j
		}
	}
	return joins
}

func addressTexts(addresses []netip.Addr) (texts []string) {
	for _, a := range addresses {
		texts = append(texts, a.String())
	}
	return texts
}
