//go:build linux

package lan

import (
	"bytes"
	"cmp"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// A standby takes a flow over once its tree has outranked the active router's for preemptAfter hellos in a
// row. The two routers' trees often change a moment apart, and that must not move the flow.
const preemptAfter = 2

// A standby takes a flow over once it has received the flow for unservedAfter hellos in a row while the away
// peer that should deliver it has put none of it on the LAN.
const unservedAfter = 2

// A flow is this router's state for one Key.
type flow struct {
	role      Role
	reach     Reach
	egresses  egressSet
	forwarder netdev.MAC // of a Standby
	// When a Candidate's claim was first sent, and the sequence number of that hello.
	claimed  time.Time
	sequence uint32
	// packets is the datapath's count at the last hello.
	packets uint64
	// idle is set for one hello interval before an Active router releases a flow. Meanwhile the datapath holds
	// the flow's packets, so that this router and the next forwarder cannot both send one.
	idle bool
	// outranks counts the hellos toward preemptAfter.
	outranks int
	// peerPackets is how many of the flow's frames peers had put on the LAN at the last hello. It is read only
	// while the forwarder is away. unserved counts the hellos toward unservedAfter.
	peerPackets uint64
	unserved    int
}

func (f *flow) claim(key Key) claim {
	state := claimReleased
	switch f.role {
	case Candidate:
		state = claimCandidate
	case Active:
		state = claimActive
	}
	return claim{Key: key, state: state, reach: f.reach, egresses: f.egresses}
}

// competesWith reports whether only one of two claims to the same Key may forward.
func (c claim) competesWith(other claim) bool {
	return c.Direction == Out || c.reach.Egresses&other.reach.Egresses != 0 && c.egresses.mayOverlap(other.egresses)
}

// beats prefers the higher rank, then the router that is forwarding already, then the higher MAC address.
func (c claim) beats(other claim, own, others netdev.MAC) bool {
	return cmp.Or(cmp.Compare(c.reach.Rank, other.reach.Rank), cmp.Compare(c.state, other.state), bytes.Compare(own[:], others[:])) > 0
}

// winner returns the router that keeps this one from forwarding, if there is one.
func (e *election) winner(key Key, f *flow) (netdev.MAC, bool) {
	if e.overfull() {
		return netdev.MAC{}, true
	}
	// If any router takes the flow in from this LAN, the sender is on the LAN, so nobody needs to deliver it
	// here.
	inbound := Key{key.Flow, In}
	if in := e.flows[inbound]; key.Direction == Out && in != nil && in.role != Standby {
		return e.self, true
	}
	own := f.claim(key)
	for mac, p := range e.peers {
		if _, takesIn := p.claims[inbound]; takesIn && key.Direction == Out {
			return mac, true
		}
		if theirs, ok := p.claims[key]; ok && own.competesWith(theirs.claim) && (f.role == Standby || !own.beats(theirs.claim, e.self, mac)) {
			return mac, true
		}
	}
	return netdev.MAC{}, false
}

// startFlow handles a Key whose packets the datapath is holding.
func (e *election) startFlow(now time.Time, key Key) {
	f := e.flows[key]
	if f != nil && f.idle {
		f.idle = false
		e.setVerdict(key, f, Forward)
		return
	}
	if f != nil {
		return
	}
	f = &flow{role: Standby}
	e.readReach(key, f)
	e.flows[key], e.changed = f, true
	if winner, lost := e.winner(key, f); lost {
		f.forwarder = winner
		e.setVerdict(key, f, Drop)
	} else {
		e.makeClaim(now, key, f)
	}
}

func (e *election) readReach(key Key, f *flow) {
	if key.Direction == In {
		f.reach = e.reach(key.Flow)
		f.egresses = newEgressSet(f.reach)
	}
}

// setVerdict tells the datapath. It counts the packet that led to the verdict as activity, so that the next
// hello does not find the flow idle.
func (e *election) setVerdict(key Key, f *flow, v Verdict) {
	e.datapath.SetVerdict(key, v)
	f.packets = e.datapath.Packets(key) - 1
}

func (e *election) makeClaim(now time.Time, key Key, f *flow) {
	f.role, f.forwarder, f.claimed, f.sequence = Candidate, netdev.MAC{}, now, e.sequence+1
	e.candidates[key], e.changed = f, true
	e.unsent = append(e.unsent, f.claim(key))
	e.displaceAwayPeers(f.claim(key))
	e.review(key.Flow)
}

func (e *election) release(key Key) {
	delete(e.candidates, key)
	e.unsent, e.changed = append(e.unsent, claim{Key: key}), true
}

func (e *election) forget(key Key) {
	f := e.flows[key]
	if !f.idle {
		e.datapath.SetVerdict(key, Hold)
	}
	if f.role != Standby {
		e.release(key)
	}
	delete(e.flows, key)
	e.changed = true
}

// review acts on a change in the claims to a flow.
func (e *election) review(changed fib.Flow) {
	for _, key := range []Key{{changed, In}, {changed, Out}} {
		f := e.flows[key]
		if f == nil {
			continue
		}
		switch winner, lost := e.winner(key, f); {
		case lost && f.role != Standby:
			e.release(key)
			f.role, f.forwarder, f.idle, f.outranks, f.unserved = Standby, winner, false, 0, 0
			e.setVerdict(key, f, Drop)
		case lost && f.forwarder != winner:
			f.forwarder, e.changed = winner, true
		case !lost && f.role == Standby:
			e.forget(key) // its next packet starts an election
		}
	}
}

func (e *election) reviewAll() {
	for key := range e.flows {
		e.review(key.Flow)
	}
}

// deadline returns when a Candidate stops waiting for acknowledgements. A peer sends its
// own claims before it acknowledges, so once all have answered there is no rival left.
func (e *election) deadline(f *flow) time.Time {
	deadline := f.claimed
	for _, p := range e.peers {
		until := f.claimed
		switch {
		case p.acked-f.sequence <= e.sequence-f.sequence: // unsigned, so this survives a wrap
		case p.up && p.away.After(f.claimed): // it is busy, and may be about to claim the flow too
			until = p.away.Add(ackTimeout)
		case p.up:
			until = until.Add(ackTimeout)
		default:
			until = until.Add(downAckTimeout)
		}
		if until.After(deadline) {
			deadline = until
		}
	}
	return deadline
}

// promoteCandidates must run after their claims have been given a sequence number.
func (e *election) promoteCandidates(now time.Time) {
	for key, f := range e.candidates {
		if !now.Before(e.deadline(f)) {
			delete(e.candidates, key)
			f.role, e.changed = Active, true
			e.setVerdict(key, f, Forward)
		}
	}
}

// ageFlows runs once for each hello. A router keeps a flow only while its packets come,
// so one that is cut off from the stream gives way to one that is not.
func (e *election) ageFlows(now time.Time) {
	for key, f := range e.flows {
		before := f.packets
		f.packets = e.datapath.Packets(key)
		e.readReach(key, f)
		switch silent := f.packets == before; {
		case f.idle || silent && f.role == Standby:
			e.forget(key)
		case silent && f.role == Active:
			f.idle = true
			e.datapath.SetVerdict(key, Hold)
		case f.role == Standby && e.outranksAll(key, f):
			// The datapath goes on dropping until the claim is acknowledged, so nothing is sent twice.
			if f.outranks++; f.outranks >= preemptAfter {
				e.makeClaim(now, key, f)
			}
		case f.role == Standby && e.isUnserved(key, f):
			if f.unserved++; f.unserved >= unservedAfter {
				e.makeClaim(now, key, f)
			}
		default:
			f.outranks, f.unserved = 0, 0
		}
	}
	e.reviewAll()
}

func (e *election) outranksAll(key Key, f *flow) bool {
	for _, p := range e.peers {
		if theirs, ok := p.claims[key]; ok && f.claim(key).competesWith(theirs.claim) && theirs.reach.Rank >= f.reach.Rank {
			return false
		}
	}
	return key.Direction == In && !e.overfull()
}

// isUnserved reports whether a flow's forwarder is away, and has delivered none of it since the last
// hello. A datapath without its daemon cannot release a flow that no longer reaches it.
func (e *election) isUnserved(key Key, f *flow) bool {
	p := e.peers[f.forwarder]
	if p == nil || key.Direction != Out {
		return false
	}
	if c, ok := p.claims[key]; !ok || !c.heard.Before(p.away) {
		return false
	}
	before := f.peerPackets
	f.peerPackets = e.datapath.PeerPackets(key)
	return f.peerPackets == before
}
