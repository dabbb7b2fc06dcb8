//go:build linux

package lan

import (
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// whileAway streams to some routers, which hear only the away hellos of another, and see what it delivers.
func (s *simulation) whileAway(away *router, d time.Duration, key Key, to ...*router) {
	for range d / helloInterval {
		for _, r := range to {
			if e := r.entries[key]; e != nil {
				e.peerPackets++
			}
		}
		s.whileAwayAndCutOff(away, helloInterval, key, to...)
	}
}

func (s *simulation) whileAwayAndCutOff(away *router, d time.Duration, key Key, to ...*router) {
	away.cut = true
	for range d / helloInterval {
		for _, r := range to {
			answer := &hello{from: away.self, flags: flagAway, ackedPeer: r.self, ackedSequence: r.sequence}
			r.arriving = append(r.arriving, arrivingFrame{s.now, answer.marshal(broadcast)})
		}
		s.stream(helloInterval, key, to...)
	}
}

func TestAwayHellosRenewClaimsUntilTheyStop(t *testing.T) {
	for _, key := range []Key{inbound, outbound} {
		s := newSimulation(t, 2)
		active, standby := s.activeAndStandby(key)
		s.whileAway(active, 3*time.Second, key, standby)
		expect.Named(t, "forwarded by the standby", standby.forwarded, 0)
		s.stream(time.Second, key, standby)
		expect.Equal(t, standby.flows[key].role, Active)
	}
}

func TestAClaimThatAnAwayPeerHasYieldedDoesNotReturn(t *testing.T) {
	s := newSimulation(t, 2)
	active, standby := s.activeAndStandby(inbound)
	standby.tree.Rank *= 2
	s.whileAway(active, 2*time.Second, inbound, standby)
	expect.Named(t, "role with the higher rank", standby.flows[inbound].role, Active)
	standby.tree.Rank /= 4
	s.whileAway(active, 2*time.Second, inbound, standby)
	expect.Named(t, "role with the lower rank", standby.flows[inbound].role, Active)
}

func TestAStandbyReplacesAnAwayPeerThatDeliversNothing(t *testing.T) {
	s := newSimulation(t, 2)
	active, standby := s.activeAndStandby(outbound)
	s.whileAway(active, time.Second, outbound, standby)
	s.whileAwayAndCutOff(active, helloInterval, outbound, standby)
	s.whileAway(active, time.Second, outbound, standby)
	expect.Named(t, "role after a short gap", standby.flows[outbound].role, Standby)
	s.whileAwayAndCutOff(active, 4*helloInterval, outbound, standby)
	expect.Named(t, "role after a long one", standby.flows[outbound].role, Active)
}

func TestHellosGoToTheGroupWhileAReleasedDatapathAnswers(t *testing.T) {
	s := newSimulation(t, 1)
	r := s.routers[0]
	hear := func(flags ...helloFlags) []netdev.MAC {
		for range 5 {
			s.run(helloInterval)
			for _, f := range flags {
				expect.NoError(t, r.hear(s.now, &hello{from: netdev.MAC{6}, flags: f}))
			}
		}
		return r.destinations()
	}
	expect.Named(t, "the released node", hear(0), []netdev.MAC{broadcast, allRouters})
	expect.Named(t, "its datapath and the new daemon", hear(flagAway, flagHearsBroadcast), []netdev.MAC{broadcast, allRouters})
	expect.Named(t, "the new node", hear(flagHearsBroadcast), []netdev.MAC{broadcast})
}
