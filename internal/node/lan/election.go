//go:build linux

package lan

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// A greeting is a hello with all of this router's claims, sent for a new peer. greetInterval limits how often
// that happens, since new peers may be forged.
const greetInterval = 10 * time.Millisecond

type phase uint8

const (
	deviceDown phase = iota
	discovering
	forwarding
)

// An election is the protocol's state on one LAN. Call advance after every other method that changes it.
type election struct {
	self     netdev.MAC
	address  netip.Addr
	datapath Datapath
	reach    func(fib.Flow) Reach

	phase      phase
	peers      map[netdev.MAC]*peer
	flows      map[Key]*flow
	candidates map[Key]*flow
	sequence   uint32
	// changed is set when the status may differ, and metPeer when a peer has come up. Their reader clears them.
	changed, metPeer bool

	discoveryEnds, overfullUntil, nextHello, lastHello time.Time

	// What advance has to send.
	greet    bool
	unsent   []claim
	acksOwed map[netdev.MAC]uint32
}

// newElection takes a random first sequence number, so that old acknowledgements mean nothing.
func newElection(datapath Datapath, reach func(fib.Flow) Reach, sequence uint32) *election {
	return &election{
		datapath: datapath, reach: reach, sequence: sequence,
		peers: map[netdev.MAC]*peer{}, flows: map[Key]*flow{}, candidates: map[Key]*flow{}, acksOwed: map[netdev.MAC]uint32{},
	}
}

// setDevice starts over if the device has gone down or has a new address, as the peers may not know it then.
func (e *election) setDevice(now time.Time, d Device) {
	e.address = d.NodeAddress
	if d.MAC == e.self && d.Up == (e.phase != deviceDown) {
		return
	}
	for key := range e.flows {
		e.forget(key)
	}
	e.self, e.phase, e.unsent = d.MAC, deviceDown, nil
	if d.Up {
		e.phase, e.discoveryEnds, e.nextHello = discovering, now.Add(discoveryTime), now
	}
	e.publishPeers()
}

// advance moves the protocol to the present, and returns the hellos to send.
func (e *election) advance(now time.Time) (out []*hello) {
	e.expirePeers(now)
	if e.phase == deviceDown {
		return nil
	}
	if e.phase == discovering && !now.Before(e.discoveryEnds) {
		e.phase = forwarding
		e.publishPeers()
	}
	if e.phase == forwarding {
		for _, key := range e.datapath.NewFlows() {
			e.startFlow(now, key)
		}
	}
	due := !now.Before(e.nextHello)
	if due {
		e.expireClaims(now)
		e.ageFlows(now)
		e.nextHello = now.Add(helloInterval)
	}
	switch {
	case due || e.greet && now.Sub(e.lastHello) >= greetInterval:
		for key, f := range e.flows {
			if f.role != Standby {
				e.unsent = append(e.unsent, f.claim(key))
			}
		}
		e.greet, e.lastHello = false, now
		out = e.hellos()
	case len(e.unsent) > 0:
		out = e.hellos()
	}
	// A peer that gets an acknowledgement assumes that it has heard all of this router's claims. So send none
	// while a greeting is pending.
	if !e.greet {
		for _, mac := range slices.Collect(maps.Keys(e.acksOwed)) {
			out = append(out, &hello{from: e.self, address: e.address, ackedPeer: mac, ackedSequence: e.acksOwed[mac]})
		}
		clear(e.acksOwed)
	}
	e.promoteCandidates(now)
	return out
}

// hellos packs the unsent claims into hellos. It returns one even if there are none.
func (e *election) hellos() []*hello {
	e.sequence++
	for i, c := range e.unsent {
		e.unsent[i].disjoint = c.egresses != "" && e.isDisjoint(c)
	}
	var out []*hello
	for rest := e.unsent; len(out) == 0 || len(rest) > 0; {
		n := claimsThatFit(rest)
		out, rest = append(out, &hello{from: e.self, address: e.address, sequence: e.sequence, claims: rest[:n]}), rest[n:]
	}
	last := out[len(out)-1]
	if e.phase == discovering {
		last.flags |= flagJoining
	}
	if len(e.candidates) > 0 {
		last.flags |= flagAcknowledge
	}
	e.unsent = nil
	return out
}

// wake returns when advance next has something to do, or the zero time for never.
func (e *election) wake() time.Time {
	if e.phase == deviceDown {
		return time.Time{}
	}
	times := []time.Time{e.nextHello}
	if e.phase == discovering {
		times = append(times, e.discoveryEnds)
	}
	if e.greet {
		times = append(times, e.lastHello.Add(greetInterval))
	}
	for _, p := range e.peers {
		if p.up {
			times = append(times, p.heard.Add(holdTime))
		}
	}
	for _, f := range e.candidates {
		times = append(times, e.deadline(f))
	}
	return slices.MinFunc(times, time.Time.Compare)
}
