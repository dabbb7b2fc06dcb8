//go:build linux

package lan

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// MaxClaims bounds the claims of one peer. It exceeds MaxFlows because a peer still claims an idle flow after
// a new flow has taken its place in the datapath.
const MaxClaims = 2 * MaxFlows

// A peer is another router on the LAN.
type peer struct {
	address netip.Addr
	heard   time.Time
	up      bool
	// away is the time of its last hello with flagAway, and groupOnly that of its last hello without
	// flagHearsBroadcast.
	away, groupOnly time.Time
	// acked is the last of this router's sequence numbers that the peer has acknowledged.
	acked  uint32
	claims map[Key]heardClaim
}

type heardClaim struct {
	claim
	heard time.Time
}

// hear processes a hello. The error says what was refused, and why.
func (e *election) hear(now time.Time, h *hello) (err error) {
	if h.from == e.self && h.address.IsValid() && h.address != e.address {
		return fmt.Errorf("the node %s has this interface's MAC address too, so the two cannot elect a forwarder, and hosts may get each datagram twice", h.address)
	} else if h.from == e.self {
		return nil // reflected by the switch
	}
	p := e.peers[h.from]
	if p == nil {
		if p = e.addPeer(now, h.from); p == nil {
			return fmt.Errorf("more than %d other routers send hellos, so this one forwards nothing here", MaxPeers)
		}
	}
	if h.flags&flagLeaving != 0 {
		e.losePeer(p)
		return nil
	}
	if !p.up || h.flags&flagJoining != 0 {
		e.greet = true
	}
	address := h.address
	if h.flags&flagAway != 0 {
		p.away, address = now, p.address // a datapath sends none
	}
	if h.flags&flagHearsBroadcast == 0 {
		p.groupOnly = now
	}
	e.metPeer = e.metPeer || !p.up
	e.changed = e.changed || !p.up || p.address != address
	p.address, p.heard, p.up = address, now, true
	if h.ackedPeer == e.self {
		p.acked = h.ackedSequence
	}
	for _, c := range h.claims {
		switch _, known := p.claims[c.Key]; {
		case c.state == claimReleased:
			delete(p.claims, c.Key)
		case known || len(p.claims) < MaxClaims:
			p.claims[c.Key] = heardClaim{c, now}
			e.displaceAwayPeers(c)
		default:
			err = fmt.Errorf("a peer claims more than %d flows", MaxClaims)
		}
		e.review(c.Flow)
	}
	if h.flags&flagAcknowledge != 0 {
		e.acksOwed[h.from] = h.sequence
	}
	return err
}

// displaceAwayPeers forgets away peers' claims that compete with a new claim. A datapath without its daemon
// stops forwarding when it hears such a claim, but cannot send a release.
func (e *election) displaceAwayPeers(by claim) {
	for _, p := range e.peers {
		for _, key := range []Key{by.Key, {by.Flow, Out}} {
			if c, ok := p.claims[key]; ok && c.heard.Before(p.away) && c.competesWith(by) {
				delete(p.claims, key)
			}
		}
	}
}

// addPeer makes room by forgetting a peer that is down. If all are up it returns nil, and
// stops all forwarding for a while: the frames of a router that it cannot record could loop.
func (e *election) addPeer(now time.Time, mac netdev.MAC) *peer {
	for old, p := range e.peers {
		if len(e.peers) == MaxPeers && !p.up {
			delete(e.peers, old)
		}
	}
	if len(e.peers) == MaxPeers {
		wasOverfull := e.overfull()
		if e.overfullUntil = now.Add(holdTime); !wasOverfull {
			e.reviewAll()
		}
		return nil
	}
	e.peers[mac] = &peer{heard: now, claims: map[Key]heardClaim{}}
	e.publishPeers()
	return e.peers[mac]
}

func (e *election) overfull() bool { return !e.overfullUntil.IsZero() }

func (e *election) losePeer(p *peer) {
	e.changed = e.changed || p.up
	claims := p.claims
	p.up, p.claims = false, map[Key]heardClaim{}
	for key := range claims {
		e.review(key.Flow)
	}
}

// expirePeers takes down the peers that have fallen silent, and in the end forgets them.
func (e *election) expirePeers(now time.Time) {
	for mac, p := range e.peers {
		switch silence := now.Sub(p.heard); {
		case silence >= peerMemory:
			delete(e.peers, mac)
			e.publishPeers()
		case silence >= holdTime && p.up:
			e.losePeer(p)
		}
	}
	if e.overfull() && !now.Before(e.overfullUntil) {
		e.overfullUntil = time.Time{}
		e.reviewAll()
	}
}

// expireClaims forgets the claims that a peer has stopped renewing, in case its release was lost.
func (e *election) expireClaims(now time.Time) {
	for _, p := range e.peers {
		if now.Sub(p.away) >= holdTime {
			maps.DeleteFunc(p.claims, func(_ Key, c heardClaim) bool { return now.Sub(c.heard) >= holdTime })
		}
	}
}

// publishPeers tells the datapath of the peers. A router that is alone keeps no flows.
func (e *election) publishPeers() {
	elections := len(e.peers) > 0 || e.phase != forwarding
	if !elections {
		clear(e.flows)
		clear(e.candidates)
	}
	e.datapath.SetPeers(slices.Collect(maps.Keys(e.peers)), elections)
	e.changed = true
}

// destinations returns the addresses that each hello goes to.
func (e *election) destinations() []netdev.MAC {
	needsGroup := e.phase == discovering
	for _, p := range e.peers {
		// During an upgrade, the old release's datapath still answers beside the new daemon.
		needsGroup = needsGroup || p.heard.Sub(p.groupOnly) < holdTime
	}
	if needsGroup {
		return []netdev.MAC{broadcast, allRouters}
	}
	return []netdev.MAC{broadcast}
}
