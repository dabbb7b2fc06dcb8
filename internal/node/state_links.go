//go:build linux

package node

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/links"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
)

func (r *report) linkStates() error {
	if !r.wanted.Wants("links") {
		return nil
	}
	for _, l := range r.config.Links {
		entry, port := r.out.GetOrCreateLinks().GetOrCreateLink(uint16(l.Number)), fib.Port(l.Number)
		state := entry.GetOrCreateState()
		state.OperStatus = gen.Mrh_OperStatus_up
		if !l.Carries() {
			continue
		}
		p := r.links.Ports[port]
		state.OperStatus, state.Reason, state.ActiveInterface = p.Status, yangconv.Leaf(p.Reason), yangconv.Leaf(p.Device)
		if state.Discovered = yangconv.Leaf(r.isDiscovered(l)); l.BFD.Enabled {
			entry.GetOrCreateBfd().State = r.bfdState(p.BFD)
		}
		state.Backup, state.Session = r.backup(port), r.session(l)
		if p.Drop == fib.NoDrop && l.Encapsulation != fib.EncapBare && !r.devices[p.Device].Layer3 {
			state.NextHopMac = new(macText(p.DestinationMAC))
		}
		if ppm, isMeasured := r.lossPPM[port]; isMeasured {
			state.LossPpm = &ppm
		}
		if r.wanted.Wants("links", "link", "state", "counters") {
			sent, err := r.engine.Sent(port)
			if err != nil {
				return err
			}
			state.Counters = &gen.Mrh_Mrh_Links_Link_State_Counters{Packets: &sent.Packets, Octets: &sent.Octets}
			if loss := r.backend.losses.read(port); loss.Measured || loss.Lost > 0 {
				state.Counters.LostPackets = &loss.Lost
			}
		}
	}
	return nil
}

func (r *report) session(l fib.Link) *gen.Mrh_Mrh_Links_Link_State_Session {
	far, leadsToNode := r.farEnd(l)
	if !leadsToNode {
		return nil
	}
	const first = gen.Mrh_SessionStatus_none // the model has them in the same order
	s := r.sessions.Sessions[far]
	problem := cmp.Or(r.miscabling(l), s.Problem, r.missingScheme(r.node(far.Address).Record))
	return &gen.Mrh_Mrh_Links_Link_State_Session{Status: first + gen.E_Mrh_SessionStatus(s.Status), Authenticated: &s.Authenticated, Problem: yangconv.Leaf(problem)}
}

// missingScheme names a scheme that a neighbor does not run. It considers only the schemes that this node's
// trees or backup paths use, or whose packets this node has received.
func (r *report) missingScheme(far *linkstate.Record) string {
	for _, s := range r.compiled.Schemes {
		name := s.Entry.Name
		if far == nil || s.Plugin == nil || slices.Contains(far.Schemes, linkstate.Scheme{Name: name, RoutingType: s.RoutingType}) {
			continue
		}
		stats, err := r.engine.Stats()
		if name == r.config.Node.FastReroute.Scheme || err == nil && stats.SchemePackets[s.RoutingType] > 0 ||
			slices.ContainsFunc(r.config.Trees, func(t *config.Tree) bool { return t.Scheme == name }) {
			return fmt.Sprintf("does not run scheme %s with routing type %d", name, s.RoutingType)
		}
	}
	return ""
}

func (r *report) bfdState(l links.BFDSession) *gen.Mrh_Mrh_Links_Link_Bfd_State {
	s, started := r.bfd[l.Neighbor]
	if !started {
		return &gen.Mrh_Mrh_Links_Link_Bfd_State{NoSessionReason: yangconv.Leaf(l.Reason)}
	}
	const first = gen.Mrh_BfdState_admin_down // the model has the states in the order of the wire
	state := &gen.Mrh_Mrh_Links_Link_Bfd_State{
		SessionState: first + gen.E_Mrh_BfdState(s.State), Diagnostic: yangconv.Leaf(s.Diagnostic.String()),
		TransmitInterval: new(uint64(s.TransmitInterval.Microseconds())),
		UpTransitions:    &s.Ups, DownTransitions: &s.Downs, RefusedPackets: &s.Refused,
	}
	if s.DetectionTime > 0 {
		state.RemoteState, state.DetectionTime = first+gen.E_Mrh_BfdState(s.RemoteState), new(uint64(s.DetectionTime.Microseconds()))
	} else if s.OnlyNodes {
		state.NoSessionReason = new("another program here owns UDP port 3784, so only an mrh-nos neighbor is heard")
	}
	return state
}

func (r *report) backup(port fib.Port) *gen.Mrh_Mrh_Links_Link_State_Backup {
	b := r.backups.ByLink[port]
	if b == nil {
		return nil
	}
	state := &gen.Mrh_Mrh_Links_Link_State_Backup{Path: b.Path, Active: new(r.links.Ports[port].Repaired), RepairedPackets: new(r.engine.Repaired(port))}
	if b.Reason != "" {
		state.Reason = new(b.Reason)
	} else {
		state.Link = new(uint16(b.Port))
	}
	return state
}
