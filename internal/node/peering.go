//go:build linux

package node

import (
	"maps"
	"slices"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/peers"
)

// configurePeers must run before the devices are read, so that the first step sees the tunnels of an earlier process.
func (l *loop) configurePeers() {
	if l.peers.Configure(l.next.compiled.Config.Peering) != nil { // it logs the error
		l.retryLater()
	}
	l.next.peers = l.peers.Report()
}

// fitPeerDevices gives each peer's device its tunnel's MTU, which may be less than Linux allows the device to have.
// It leaves out the devices that are not ready, or are another node's.
func fitPeerDevices(devices map[string]netdev.Device, r *peers.Report) {
	maps.DeleteFunc(devices, func(name string, _ netdev.Device) bool {
		return peers.IsDevice(name) && !slices.ContainsFunc(r.Peers, func(p peers.Peer) bool { return p.Device == name })
	})
	for _, p := range r.Peers {
		if d, exists := devices[p.Device]; exists {
			d.MTU = p.MTU()
			devices[d.Name] = d
		}
	}
}

// removeStalePeers removes the tunnels that earlier nodes left.
func (l *loop) removeStalePeers() {
	removed, err := peers.Clear()
	if err != nil {
		l.log.Warn("cannot remove the tunnels of an earlier node", "error", err)
	} else if len(removed) > 0 {
		l.log.Info("removed the tunnels of an earlier node", "interfaces", removed)
	}
}

func (r *report) peering() {
	if !r.compiled.Config.Peering.Enabled() {
		return
	}
	out, d := r.out.GetOrCreatePeering(), r.backend.peers.Drops()
	out.State = &gen.Mrh_Mrh_Peering_State{Reason: yangconv.Leaf(r.peers.Reason), Drops: &gen.Mrh_Mrh_Peering_State_Drops{
		Malformed: &d.Malformed, Unauthenticated: &d.Unauthenticated, Stale: &d.Stale, Refused: &d.Refused, ForeignData: &d.ForeignData,
	}}
	for _, p := range r.peers.Peers {
		s := out.GetOrCreatePeers().GetOrCreatePeer(p.Name).GetOrCreateState()
		s.Address, s.Accepted, s.Reason, s.Interface = &p.Name, &p.Accepted, yangconv.Leaf(p.Reason), yangconv.Leaf(p.Device)
		if s.OperStatus = gen.Mrh_OperStatus_down; p.Reason == "" {
			s.OperStatus = gen.Mrh_OperStatus_up
		}
		if p.Remote.IsValid() {
			s.LocalAddress, s.RemoteAddress, s.RemotePort = new(p.Local.String()), new(p.Remote.Addr().String()), new(p.Remote.Port())
		}
		if p.PathMTU != 0 {
			s.PathMtu, s.SpreadsFlows = new(uint16(p.PathMTU)), &p.Spreads
		}
	}
}
