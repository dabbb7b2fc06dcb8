//go:build linux

package cabled_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// loopSites are two sites with a range at every router, which goes to some egresses.
func loopSites(t *testing.T, datapath forward.Datapath, routersEach int, egresses string) *sites {
	t.Parallel()
	routers := slices.Repeat([]forward.Datapath{datapath}, routersEach)
	s := newSites(t, site{routers: routers}, site{routers: routers})
	for i, group := range []string{"239.0.0.0/8", "ff1e::/16"} {
		s.trees = append(s.trees, fmt.Sprintf("{name: t%d, ingress: all, group: '%s', egresses: %s}", i, group, egresses))
	}
	return s
}

func (s *sites) acceptTTL1(t *testing.T) {
	for _, n := range s.nodes {
		n.Set(t, harness.Update("/mrh/interfaces/interface[name=lan]/config/accept-ttl-1", "true"))
	}
}

// eachTTL calls f with a stream of each family to the listener at site b, with TTL 5 and then 1.
func (s *sites) eachTTL(t *testing.T, f func(*harness.Stream)) {
	s.acceptTTL1(t)
	for _, ttl := range []int{5, 1} {
		v4, v6 := s.Stream(t, fmt.Sprint("239.1.1.", ttl), "a-sender:eth0", listenerB), s.Stream(t, fmt.Sprint("ff1e::", ttl), "a-sender:eth0", listenerB)
		expect.NoError(t, errors.Join(ipv4.NewPacketConn(v4.Conn).SetMulticastTTL(ttl), ipv6.NewPacketConn(v6.Conn).SetMulticastHopLimit(ttl)))
		f(v4)
		f(v6)
	}
}

// deliverAtMost sends 20 datagrams, and checks that each arrives at least once, and that none goes on circling.
func deliverAtMost(t *testing.T, s *harness.Stream, copies int) {
	t.Helper()
	const datagrams = 20
	expect.NoError(t, s.Send(t.Context(), datagrams, time.Millisecond))
	s.Receivers[listenerB].Await(harness.Context(t), datagrams)
	time.Sleep(4 * harness.StrayWait)
	if got := s.Receivers[listenerB].Tally(); got.Distinct != datagrams || got.Duplicates > (copies-1)*datagrams {
		t.Errorf("%d datagrams arrived as %+v, want at most %d copies of each", datagrams, got, copies)
	}
}

// expectLoopsReported checks that some router has counted a looped datagram, and has logged a cause.
func (s *sites) expectLoopsReported(t *testing.T, cause string) {
	t.Helper()
	var looped uint64
	var logs string
	for _, n := range s.nodes {
		looped, logs = looped+n.Drops(t)["looped"], logs+expect.File(t, n.Log)
	}
	if looped == 0 {
		t.Error("no loop was counted")
	}
	expect.Contains(t, logs, cause)
}

func TestASwitchThatEchoesCausesNoLoop(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		s := loopSites(t, datapath, 2, "all")
		for _, name := range []string{"a", "b"} {
			s.Machine(name).Run(t, "bridge link set dev port1 hairpin on; bridge link set dev port2 hairpin on")
		}
		s.apply(t)
		s.eachTTL(t, func(stream *harness.Stream) { stream.Deliver(t, 20, listenerB) })
		s.expectLoopsReported(t, "a switch sends frames back")
	})
}

func TestHellosPassASwitchThatFloodsNoUnknownMulticast(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		s := loopSites(t, datapath, 2, "all")
		for _, name := range []string{"a", "b"} {
			// The switch knows the streams' groups, and no other.
			s.Machine(name).Run(t, `ip link set br0 type bridge mcast_snooping 1 mcast_querier 1
				for port in port1 port2 port3 port4; do
					bridge link set dev $port mcast_flood off
					for group in 239.1.1.1 239.1.1.5 ff1e::1 ff1e::5; do bridge mdb add dev br0 port $port grp $group permanent; done
				done`)
		}
		s.apply(t)
		s.eachTTL(t, func(stream *harness.Stream) { stream.Deliver(t, 20, listenerB) })
	})
}

func TestRoutersWithOneMACAddressCauseNoLoop(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		s := loopSites(t, datapath, 2, "[b1]")
		for _, router := range s.routersOf("b") {
			s.Machine(router).Run(t, "ip link set lan address 02:00:00:00:00:0b")
		}
		s.Apply(t, s.topology())
		expect.Eventually(t, "b1 names the cause", func() bool {
			return strings.Contains(expect.File(t, s.nodes["b1"].Log), "the node 2001:db8::b2 has this interface's MAC address too")
		})
		for _, n := range s.nodes {
			n.AwaitLinks(t)
		}
		s.eachTTL(t, func(stream *harness.Stream) { stream.Deliver(t, 20, listenerB) })
		s.expectLoopsReported(t, "another router has the same address")
	})
}

func TestRoutersThatHearNoHellosCauseNoLoop(t *testing.T) {
	t.Parallel()
	// Each egress delivers once. The other router may take the datagram in again, whether it is an egress or not.
	for egresses, copies := range map[string]int{"[b1, b2]": 2, "[b1]": 1} {
		t.Run(egresses, func(t *testing.T) {
			t.Parallel()
			harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
				s := loopSites(t, datapath, 2, egresses)
				s.Machine("b").Run(t, "nft 'add table bridge t; add chain bridge t c { type filter hook forward priority 0; }; add rule bridge t c ether type 0x88b5 drop'")
				s.Apply(t, s.topology())
				for _, n := range s.nodes {
					n.AwaitLinks(t)
				}
				s.eachTTL(t, func(stream *harness.Stream) { deliverAtMost(t, stream, copies) })
				s.expectLoopsReported(t, "has passed this node already")
			})
		})
	}
}

// The other router stands for one that runs PIM. It forwards from the viewer's LAN back to the sender's.
func TestAnotherRouterBetweenTwoLANsCausesNoLoop(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		s := loopSites(t, datapath, 1, "all")
		s.apply(t)
		s.Cable("b:pim", "pim:b")
		s.Cable("a:pim", "pim:a")
		s.Machine("a").Run(t, "ip link set pim master br0")
		s.Machine("b").Run(t, "ip link set pim master br0")
		from, to := s.Tap(t, "pim:b"), s.Tap(t, "pim:a")
		stream := s.Stream(t, "ff1e::1", "a-sender:eth0", listenerB)
		expect.NoError(t, stream.Send(t.Context(), 20, 0))
		for _, frame := range from.Await(t, 20) {
			const hopLimitAt = ethernetLen + 7
			frame[hopLimitAt]--
			to.Send(t, to.Multicast(frame[ethernetLen:]))
		}
		expect.Eventually(t, "each has been stopped", func() bool { return s.nodes["a1"].Drops(t)["looped"] == 20 })
		stream.Lossless(t, listenerB)
		s.expectLoopsReported(t, "another router brings it back")
	})
}

func TestASenderThatRepeatsItselfIsNoLoop(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		s := loopSites(t, datapath, 2, "all")
		s.apply(t)
		s.eachTTL(t, func(stream *harness.Stream) {
			same := stream.Next()
			for range 20 {
				expect.Value(stream.Conn.Write(same))(t)
				time.Sleep(time.Millisecond) // to pace the sender
			}
			expect.Eventually(t, "all arrive", func() bool { return stream.Receivers[listenerB].Tally().Duplicates == 19 })
		})
	})
}
