//go:build linux

package cabled_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

var snoopingQuerier = testnet.Bridge{Snooping: true, Querier: true}

func TestASharedLANCarriesEachDatagramOnce(t *testing.T) {
	eachPairOfSites(t, func(t *testing.T, s *sites) {
		type testCase struct {
			name           string
			groups         []string
			datagrams, ttl int
		}
		everywhere := func(fields string) []string { return s.addGroups(fields+"egresses: all", s.routers...) }
		cases := []testCase{
			{"two egresses", s.addGroups("egresses: [b1, b2]", "a1"), 100, 8},
			{"an egress on the sender's LAN", s.addGroups("egresses: [a2, b1]", "a1"), 100, 32},
			{"a tree at each router and one datagram", everywhere(""), 1, 8},
			{"only the first routers", s.addGroups("egresses: [b1]", "a1"), 100, 8},
			{"only the second routers", s.addGroups("egresses: [b2]", "a2"), 100, 8},
		}
		for _, scheme := range bundledSchemes() {
			cases = append(cases, testCase{"a tree at each router in " + scheme, everywhere("scheme: " + scheme + ", "), 100, 8})
		}
		burst, sparse, steady := everywhere(""), everywhere(""), everywhere("")
		s.apply(t)

		for _, c := range cases {
			t.Run(c.name, func(t *testing.T) {
				for i, group := range c.groups {
					stream := s.stream(t, group)
					if i == 0 {
						expect.NoError(t, ipv4.NewPacketConn(stream.Conn).SetMulticastTTL(c.ttl))
					} else {
						expect.NoError(t, ipv6.NewPacketConn(stream.Conn).SetMulticastHopLimit(c.ttl))
					}
					stream.Deliver(t, c.datagrams, listenerA, listenerB)
					expect.Named(t, "datagrams of "+group+" that entered", s.entered(t, group, s.routers...), c.datagrams)
				}
			})
		}
		t.Run("at full speed", func(t *testing.T) {
			const datagrams = 1000 // a node's socket has room for these, however busy the machine is
			for _, group := range burst {
				stream := s.stream(t, group)
				expect.NoError(t, stream.Send(t.Context(), datagrams, 0))
				stream.Lossless(t, listenerA, listenerB)
				expect.Named(t, "datagrams of "+group+" that entered", s.entered(t, group, s.routers...), datagrams)
			}
		})
		t.Run("with pauses in which the routers forget the flow", func(t *testing.T) {
			streams := []*harness.Stream{s.stream(t, sparse[0]), s.stream(t, sparse[1])}
			for _, pause := range []time.Duration{300, 450, 650, 0} {
				for _, stream := range streams {
					expect.NoError(t, stream.Send(t.Context(), 1, 0))
				}
				time.Sleep(pause * time.Millisecond)
			}
			for _, stream := range streams {
				stream.Lossless(t, listenerA, listenerB)
			}
		})
		if !slices.ContainsFunc(s.routers, func(r string) bool { return slices.Contains(s.nodes[r].Command, string(forward.Kernel)) }) {
			return
		}
		t.Run("a settled stream stays in the kernel", func(t *testing.T) {
			inUserSpace := func() (packets uint64) {
				for _, n := range s.nodes {
					if slices.Contains(n.Command, string(forward.Kernel)) {
						packets += n.Get(t, "/mrh/node/state/counters").GetNode().GetState().GetCounters().GetSocketPackets()
					}
				}
				return packets
			}
			streams := []*harness.Stream{s.stream(t, steady[0]), s.stream(t, steady[1])}
			for _, stream := range streams {
				harness.SendInBackground(t, stream.Sender)
			}
			expect.Eventually(t, "no packet reaches user space", func() bool {
				before := inUserSpace()
				awaitSteady(t, streams...)
				return inUserSpace() == before
			})
		})
	})
}

func TestDynamicTreesOnSharedLANs(t *testing.T) {
	routers := []forward.Datapath{forward.Kernel, forward.Socket}
	s := newSites(t, site{routers, snoopingQuerier}, site{routers, snoopingQuerier})
	s.membership = true
	groups := s.addGroups("dynamic: true", s.routers...)
	s.apply(t)

	// The streams start first, so the trees grow under them.
	var streams []*harness.Stream
	for _, group := range groups {
		stream := s.Stream(t, group, "a-sender:eth0")
		harness.SendInBackground(t, stream.Sender)
		s.awaitFlow(t, "a1", group)
		stream.Receivers = s.stream(t, group).Receivers
		streams = append(streams, stream)
	}
	awaitSteady(t, streams...)
	for _, site := range []string{"a", "b"} {
		s.nodes[s.awaitActive(t, site, groups[0])].Kill()
		awaitSteady(t, streams...)
	}
}

func TestRandomSitesGetOneCopyEach(t *testing.T) {
	for seed := range uint64(2) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { testRandomSites(t, rand.New(rand.NewPCG(seed, 0))) })
	}
}

func testRandomSites(t *testing.T, random *rand.Rand) {
	names := []string{"a", "b", "c"}
	all := make([]site, len(names))
	for i := range all {
		for range 2 + random.IntN(4)/3 {
			all[i].routers = append(all[i].routers, []forward.Datapath{forward.Kernel, forward.Socket}[random.IntN(2)])
		}
		all[i].bridge = []testnet.Bridge{{}, snoopingQuerier}[random.IntN(2)]
	}
	s := newSites(t, all...)
	s.membership, s.links = true, nil
	for i := 1; i < len(s.routers); i++ { // connected, with some cycles
		for _, j := range random.Perm(i)[:min(i, 1+random.IntN(2))] {
			s.links = append(s.links, [2]string{s.routers[j], s.routers[i]})
		}
	}
	someRouters := func(site string) []string {
		routers := s.routersOf(site)
		random.Shuffle(len(routers), func(i, j int) { routers[i], routers[j] = routers[j], routers[i] })
		return routers[:1+random.IntN(len(routers))]
	}

	// Each site has some routers in the trees, and any site may send.
	var groups []string
	for range 5 {
		members := slices.Concat(someRouters("a"), someRouters("b"), someRouters("c"))
		scheme := bundledSchemes()[random.IntN(len(bundledSchemes()))]
		var pair []string
		for i, ingress := range members {
			if i > 0 {
				s.groups-- // the same groups again
			}
			egresses := strings.Join(slices.Delete(slices.Clone(members), i, i+1), ", ")
			pair = s.addGroups(fmt.Sprintf("scheme: %s, egresses: [%s]", scheme, egresses), ingress)
		}
		groups = append(groups, pair...)
	}
	s.apply(t)
	listeners := []string{listenerA, listenerB, "c-listener:eth0"}
	for _, group := range groups {
		stream := s.Stream(t, group, names[random.IntN(len(names))]+"-sender:eth0", listeners...)
		for _, site := range names {
			s.awaitMembers(t, site, group)
		}
		datagrams := 1 + random.IntN(200)
		stream.Deliver(t, datagrams, listeners...)
		expect.Named(t, "datagrams of "+group+" that entered", s.entered(t, group, s.routers...), datagrams)
	}
	if t.Failed() {
		t.Log(s.topology())
	}
}
