//go:build linux

package node

import (
	"bytes"
	"net/netip"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

func (r *report) interfaces() {
	for _, in := range r.compiled.Config.Interfaces {
		entry := r.out.GetOrCreateInterfaces().GetOrCreateInterface(in.Name)
		device, exists := r.adjacencies.devices[in.Name]
		entry.State = &gen.Mrh_Mrh_Interfaces_Interface_State{OperStatus: gen.Mrh_OperStatus_absent, Mtu: yangconv.Leaf(uint32(device.MTU))}
		if in.Name == r.compiled.Config.Node.LocalInterface { // it need not have a configuration to repeat
			entry.State.Name, entry.State.Role = &in.Name, gen.Mrh_Mrh_Interfaces_Interface_Config_Role_customer
		}
		if exists {
			entry.State.OperStatus = gen.Mrh_OperStatus_down
		}
		switch fault := r.adjacencies.faults[in.Name]; {
		case fault != "":
			entry.State.Reason = &fault
		case exists && !device.Ethernet:
			entry.State.Reason = new("not an Ethernet device")
		case device.Up:
			entry.State.OperStatus = gen.Mrh_OperStatus_up
		}
		if s, ok := r.speakers[device.Index]; ok {
			r.election(in.Name, s, entry.GetOrCreateElection())
		}
		if q, ok := r.queriers[in.Name]; ok {
			r.membership(in.Name, q, entry.GetOrCreateMembership())
		}
	}
}

func (r *report) membership(name string, q querier, out *gen.Mrh_Mrh_Interfaces_Interface_Membership) {
	status := q.Status()
	out.State = &gen.Mrh_Mrh_Interfaces_Interface_Membership_State{
		IgmpQuerier: &status.IGMPQuerier, MldQuerier: &status.MLDQuerier,
		RefusedReports: &status.RefusedReports, BoundaryJoins: &status.BoundaryJoins,
	}
	wanted := r.wanted.Child("interfaces", "interface").Entry(name).Child("membership", "groups", "group")
	if !wanted.Wants() {
		return
	}
	for address, filter := range q.selected(wanted) {
		group := address.String()
		state := out.GetOrCreateGroups().GetOrCreateGroup(group).GetOrCreateState()
		state.Address, state.FilterMode = &group, gen.Mrh_Mrh_Interfaces_Interface_Membership_Groups_Group_State_FilterMode_include
		if filter.Exclude {
			state.FilterMode = gen.Mrh_Mrh_Interfaces_Interface_Membership_Groups_Group_State_FilterMode_exclude
		}
		for _, source := range filter.Sources {
			state.Sources = append(state.Sources, source.String())
		}
	}
}

// selected copies every group only if all are asked for, because each join is read by itself.
func (q querier) selected(list datatree.Selection) map[netip.Addr]membership.Filter {
	keys, all := list.Keys()
	if all {
		return q.Groups()
	}
	groups := map[netip.Addr]membership.Filter{}
	for _, key := range keys {
		group, _ := netip.ParseAddr(key) // no group has the zero address
		if filter, joined := q.Group(group); joined {
			groups[group] = filter
		}
	}
	return groups
}

func (r *report) links() error {
	if !r.wanted.Wants("links") {
		return nil
	}
	for _, l := range r.compiled.Config.Links {
		state := r.out.GetOrCreateLinks().GetOrCreateLink(uint16(l.Number)).GetOrCreateState()
		state.OperStatus = gen.Mrh_OperStatus_up
		if !l.Carries() {
			continue
		}
		p := r.adjacencies.ports[fib.Port(l.Number)]
		state.OperStatus, state.ActiveInterface = p.status, yangconv.Leaf(p.device)
		if l.BFD.Enabled {
			r.out.Links.GetLink(uint16(l.Number)).GetOrCreateBfd().State = r.bfdState(p.session)
		}
		state.Backup = r.backup(fib.Port(l.Number))
		if p.Drop == fib.NoDrop && l.Encapsulation != fib.EncapBare {
			state.NextHopMac = new(macText(p.DestinationMAC))
		}
		if r.wanted.Wants("links", "link", "state", "counters") {
			sent, err := r.engine.Sent(fib.Port(l.Number))
			if err != nil {
				return err
			}
			state.Counters = &gen.Mrh_Mrh_Links_Link_State_Counters{Packets: &sent.Packets, Octets: &sent.Octets}
		}
	}
	return nil
}

func (r *report) nift() {
	entries := r.compiled.Tables.NIFT()
	learned := map[sdk.NodeIndex]bool{}
	for _, e := range r.compiled.Learned {
		learned[e.Index] = true
	}
	masks := map[sdk.NodeIndex]*string{}
	for _, e := range entries {
		state := r.out.GetOrCreateNift().GetOrCreateEntry(uint16(e.Index)).GetOrCreateState()
		state.Index, state.Origin = new(uint16(e.Index)), gen.Mrh_Mrh_Nift_Entry_State_Origin_static
		if learned[e.Index] {
			state.Origin = gen.Mrh_Mrh_Nift_Entry_State_Origin_route
		}
		if e.NextHopIndex == 0 {
			continue
		}
		if masks[e.NextHopIndex] == nil {
			masks[e.NextHopIndex] = new(maskText(r.compiled.Tables.Mask(e.NextHopIndex), entries[len(entries)-1].Index))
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
