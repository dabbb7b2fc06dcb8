//go:build linux

package node

import (
	"cmp"
	"net/netip"
	"slices"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
)

func (r *report) interfaces() {
	for _, in := range r.config.Interfaces {
		entry := r.out.GetOrCreateInterfaces().GetOrCreateInterface(in.Name)
		device, exists := r.devices[in.Name]
		entry.State = &gen.Mrh_Mrh_Interfaces_Interface_State{OperStatus: gen.Mrh_OperStatus_absent, Mtu: yangconv.Leaf(uint32(device.MTU))}
		if in.Name == r.config.Node.LocalInterface { // it may have no configuration for the server to copy into state
			entry.State.Name, entry.State.Role = &in.Name, gen.Mrh_Mrh_Interfaces_Interface_Config_Role_customer
		}
		if entry.State.Pattern = yangconv.Leaf(r.found.Patterns[in.Name]); exists {
			r.unlinkedNeighbors(device.Index, entry)
			entry.State.OperStatus = gen.Mrh_OperStatus_down
		}
		switch fault := r.faults[in.Name]; {
		case fault != "":
			entry.State.Reason = &fault
		case exists && !device.Supported():
			entry.State.Reason = new(netdev.ErrUnsupportedDevice.Error())
		case device.Up:
			entry.State.OperStatus = gen.Mrh_OperStatus_up
			if device.Layer3 && !in.Customer && !slices.ContainsFunc(device.Addresses, netip.Addr.Is6) {
				entry.State.Reason = new("it has no IPv6 address, so no neighbor can be discovered on it")
			}
		}
		entry.Proxy = r.proxy(in)
		if s, ok := r.speakers[device.Index]; ok {
			r.election(in.Name, s, entry.GetOrCreateElection())
		}
		if q, ok := r.queriers[in.Name]; ok {
			r.membership(in.Name, q, entry.GetOrCreateMembership())
		}
	}
}

func (r *report) unlinkedNeighbors(ifindex int, out *gen.Mrh_Mrh_Interfaces_Interface) {
	for _, s := range r.sessions.Strangers {
		if s.Ifindex == ifindex {
			state := out.GetOrCreateUnlinkedNeighbors().GetOrCreateNeighbor(s.Address.String()).GetOrCreateState()
			state.Address, state.Name, state.Problem = new(s.Address.String()), yangconv.Leaf(s.Name), new(cmp.Or(s.Problem, "has no link to this node"))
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
		state.Sources = addressTexts(filter.Sources)
	}
}

// selected returns the groups that a read asks for. It copies all of them only if it must, because each join
// causes a read of just its own group.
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
