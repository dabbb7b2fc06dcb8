//go:build linux

package lan

import (
	"encoding/hex"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// Packets come at any pace, to any of the routers, with skew between them.
func TestEachPacketIsForwardedOnce(t *testing.T) {
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 1))
		s, key := newSimulation(t, 2+random.IntN(3)), Key{testFlow, Direction(random.IntN(2))}
		for _, r := range s.routers {
			r.delay = time.Duration(1+random.IntN(30)) * time.Millisecond
		}
		served := s.routers[random.IntN(len(s.routers)):]
		for range 30 {
			for _, i := range random.Perm(len(served)) {
				served[i].receive(key, s.sent)
				s.run(time.Duration(random.IntN(2)*random.IntN(40)) * time.Millisecond)
			}
			s.sent++
			s.run(time.Duration(random.IntN(2)*random.IntN(900)) * time.Millisecond)
		}
		s.run(time.Second)
		if lost, doubled := s.faultsSince(0); lost+doubled > 0 {
			t.Errorf("seed %d: %d lost and %d doubled", seed, lost, doubled)
		}
		for _, r := range s.routers {
			expect.Equal(t, len(r.flows)+len(r.entries)+len(r.candidates), 0)
		}
	}
}

func TestTheStandbyTakesOverWithinASecond(t *testing.T) {
	for name, c := range map[string]struct {
		key Key
		// fail returns whether the active router still gets packets.
		fail func(*router) bool
	}{
		"an egress is cut off from the LAN":   {outbound, func(r *router) bool { r.cut = true; return true }},
		"an ingress is cut off from the LAN":  {inbound, func(r *router) bool { r.cut = true; return false }},
		"an egress no longer gets the stream": {outbound, func(*router) bool { return false }},
	} {
		for phase := range 20 {
			s := newSimulation(t, 2)
			active, standby := s.activeAndStandby(c.key)
			s.stream(time.Duration(phase)*10*time.Millisecond, c.key, s.routers...)
			served := []*router{standby}
			if c.fail(active) {
				served = s.routers
			}
			if lost, doubled := s.stream(2*time.Second, c.key, served...); lost > 75 || doubled > 0 {
				t.Errorf("%s: %d0 ms lost, and %d doubled", name, lost, doubled)
			}
		}
	}
}

func TestAnIngressThatReachesLessGivesWayWithNoDuplicate(t *testing.T) {
	s := newSimulation(t, 2)
	active, standby := s.activeAndStandby(inbound)

	// As when a controller changes one tree before the other.
	standby.tree.Rank += 16
	s.stream(100*time.Millisecond, inbound, s.routers...)
	active.tree.Rank += 16
	s.stream(time.Second, inbound, s.routers...)
	expect.Equal(t, standby.forwarded, 0)

	active.tree.Rank = 0
	lost, doubled := s.stream(700*time.Millisecond, inbound, s.routers...)
	if standby.flows[inbound].role != Active || active.flows[inbound].forwarder != standby.self || lost > 1 || doubled > 0 {
		t.Errorf("%+v and %+v; %d lost and %d doubled", active.flows[inbound], standby.flows[inbound], lost, doubled)
	}
}

func TestTreesWithNoEgressInCommonBothCarryTheFlow(t *testing.T) {
	s := newSimulation(t, 2)
	s.routers[1].tree.Egresses = 2
	s.stream(time.Second, inbound, s.routers...)
	expect.Equal(t, []int{s.routers[0].forwarded, s.routers[1].forwarded}, []int{100, 100})
}

func TestAFlowIsNeverPutOnItsSendersLAN(t *testing.T) {
	s := newSimulation(t, 2)
	s.stream(20*time.Millisecond, inbound, s.routers[0])
	lost, _ := s.stream(100*time.Millisecond, outbound, s.routers...)
	expect.Equal(t, lost, 10)
}

func TestANewRouterLeavesARunningFlowAlone(t *testing.T) {
	s := newSimulation(t, 1)
	s.stream(time.Second, outbound, s.routers...)
	expect.Equal(t, len(s.routers[0].flows), 0) // alone, it keeps nothing
	newcomer := s.addRouter()
	s.run(time.Millisecond)
	lost, doubled := s.stream(time.Second, outbound, s.routers...)
	expect.Equal(t, []int{lost, doubled, newcomer.forwarded}, []int{0, 0, 0})
}

func TestAHealedPartitionSettlesAndNoPeerWasForgotten(t *testing.T) {
	s := newSimulation(t, 2)
	active, standby := s.activeAndStandby(outbound)
	active.cut = true
	s.stream(time.Minute, outbound, s.routers...)
	expect.Equal(t, standby.peerMACs, []netdev.MAC{active.self})
	active.cut = false
	s.stream(helloInterval+20*time.Millisecond, outbound, s.routers...)
	lost, doubled := s.stream(time.Second, outbound, s.routers...)
	expect.Equal(t, lost+doubled, 0)
}

func TestALongSilentPeerIsForgotten(t *testing.T) {
	s := newSimulation(t, 2)
	s.routers[1].cut, s.now = true, s.now.Add(peerMemory)
	s.routers[0].arriving = nil
	s.run(time.Second)
	expect.Equal(t, s.routers[0].elections, false)
}

func TestForgedHellosAreBoundedAndStopForwarding(t *testing.T) {
	s := newSimulation(t, 1)
	r := s.routers[0]
	for i := range MaxPeers {
		expect.NoError(t, r.hear(s.now, &hello{from: netdev.MAC{6, byte(i)}}))
	}
	many := &hello{from: netdev.MAC{6}}
	for source := testFlow.Source.Next(); len(many.claims) <= MaxClaims; source = source.Next() {
		many.claims = append(many.claims, claim{Key: Key{fib.Flow{Source: source, Group: testFlow.Group}, Out}, state: claimActive})
	}
	expect.Error(t, r.hear(s.now, many), "16384 flows")
	expect.Equal(t, len(r.peers[many.from].claims), MaxClaims)

	// The router that there is no room for may be real, and its frames would loop.
	expect.Error(t, r.hear(s.now, &hello{from: netdev.MAC{8}}), "more than 8")
	lost, _ := s.stream(holdTime, inbound, r)
	expect.Equal(t, []int{lost, len(r.peers)}, []int{70, MaxPeers})
	s.run(10 * time.Millisecond)
	lost, _ = s.stream(time.Second, inbound, r)
	expect.Equal(t, lost, 0)
}

var sampleHello = &hello{
	from: netdev.MAC{2, 5: 1}, address: netip.MustParseAddr("2001:db8::1"), flags: flagAcknowledge, sequence: 7,
	ackedPeer: netdev.MAC{2, 5: 2}, ackedSequence: 9, claims: []claim{{Key: inbound, state: claimActive, reach: Reach{Egresses: 6, Rank: 32}}},
}

// Nodes of different releases share LANs, so these bytes must never change.
func TestAHelloIsAsTheManualSays(t *testing.T) {
	const want = "036d72680000" + "020000000001" + "88b5" + "4d524801" + "04" + "01" + "020000000002" + "00000009" + "00000007" +
		"20010db8000000000000000000000001" +
		"00000000000000000000ffffc0000201" + "00000000000000000000ffffef010101" + "00" + "02" + "0020" + "0000000000000006"
	frame := sampleHello.marshal(allRouters)
	expect.Equal(t, hex.EncodeToString(frame), want)
	expect.Equal(t, expect.Value(parseHello(append(frame, 1, 2, 3)))(t), sampleHello,
		cmp.AllowUnexported(hello{}, claim{}), cmpopts.EquateComparable(netip.Addr{}))
	for n := range frame {
		if _, err := parseHello(frame[:n]); err == nil {
			t.Errorf("the first %d bytes passed", n)
		}
	}
}
