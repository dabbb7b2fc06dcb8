//go:build linux

package node

import (
	"net"
	"net/netip"
	"slices"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
)

var (
	directions = [...]gen.E_Mrh_LanDirection{lan.In: gen.Mrh_LanDirection_in, lan.Out: gen.Mrh_LanDirection_out}
	roles      = [...]gen.E_Mrh_LanRole{
		lan.Candidate: gen.Mrh_LanRole_candidate, lan.Active: gen.Mrh_LanRole_active, lan.Standby: gen.Mrh_LanRole_standby,
	}
)

func macText(mac netdev.MAC) string { return net.HardwareAddr(mac[:]).String() }

func (r *report) election(name string, s speaker, out *gen.Mrh_Mrh_Interfaces_Interface_Election) {
	status := s.Status()
	out.GetOrCreateState().RefusedHellos = &status.RefusedHellos
	for _, p := range status.Peers {
		state := out.GetOrCreatePeers().GetOrCreatePeer(macText(p.MAC)).GetOrCreateState()
		state.Mac, state.OperStatus = new(macText(p.MAC)), gen.Mrh_OperStatus_down
		if p.Up {
			state.OperStatus = gen.Mrh_OperStatus_up
		}
		if p.Address.IsValid() {
			state.Address, state.Name = new(p.Address.String()), r.nameOf(p.Address)
		}
	}
	if !r.wanted.Child("interfaces", "interface").Entry(name).Wants("election", "flows") {
		return
	}
	for _, f := range s.Flows() {
		source, group, direction := f.Source.String(), f.Group.String(), directions[f.Direction]
		state := out.GetOrCreateFlows().GetOrCreateFlow(source, group, direction).GetOrCreateState()
		state.Source, state.Group, state.Direction, state.Role = &source, &group, direction, roles[f.Role]
		if f.Forwarder != (netdev.MAC{}) {
			state.Forwarder = new(macText(f.Forwarder))
		}
	}
}

// nameOf returns the name of the domain's node with an address, or nil.
func (r *report) nameOf(address netip.Addr) *string {
	nodes := r.config.Domain
	if i := slices.IndexFunc(nodes, func(n *config.DomainNode) bool { return n.Address == address }); i >= 0 {
		return &nodes[i].Name
	}
	return nil
}
