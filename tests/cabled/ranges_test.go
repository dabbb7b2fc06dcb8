//go:build linux

package cabled_test

import (
	"bytes"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// awaitJoinHeard waits until all routers know that those of a site have members of a group.
func (s *sites) awaitJoinHeard(t *testing.T, site, group string) {
	t.Helper()
	s.awaitMembers(t, site, group)
	for _, router := range s.routersOf(site) {
		harness.AwaitJoinHeard(t, s.Clients, router, group)
	}
}

func TestDynamicRangesOnSharedLANs(t *testing.T) {
	routers := []forward.Datapath{forward.Kernel, forward.Socket}
	s := newSites(t, site{routers, snoopingQuerier}, site{routers: routers})
	s.membership = true
	s.trees = []string{"{name: v4, ingress: all, group: 239.0.0.0/8, dynamic: true}", "{name: v6, ingress: all, group: 'ff1e::/16', dynamic: true}"}
	s.apply(t)
	for _, router := range s.routers {
		expect.Eventually(t, router+" has heard the others", func() bool {
			return s.nodes[router].Get(t, "/mrh/trees").GetTrees().GetTree("v4").GetState().GetStatus().String() == "active"
		})
	}

	// New senders, at either site, reach those who have joined with each datagram once.
	for group, sender := range map[string]string{"239.1.1.1": "a-sender:eth0", "ff1e::1": "b-sender:eth0"} {
		stream := s.Stream(t, group, sender, listenerA, listenerB)
		s.awaitJoinHeard(t, "a", group)
		s.awaitJoinHeard(t, "b", group)
		expect.NoError(t, stream.Send(t.Context(), 100, time.Millisecond))
		stream.Lossless(t, listenerA, listenerB)
	}

	// The routers of a sender that nobody listens to have elected one already.
	const group = "239.1.1.2"
	stream := s.Stream(t, group, "a-sender:eth0")
	harness.SendInBackground(t, stream.Sender)
	s.awaitActive(t, "a", group)
	stream.Receivers = s.stream(t, group).Receivers
	stream.AwaitMore(t, 300, listenerA, listenerB)
	for name, r := range stream.Receivers {
		expect.Named(t, "duplicates at "+name, r.Tally().Duplicates, 0)
	}
	for _, site := range []string{"a", "b"} {
		s.nodes[s.awaitActive(t, site, group)].Kill()
		awaitSteady(t, stream)
	}
}

func TestANewFlowsBurstCrossesSharedLANsWholeAndInOrder(t *testing.T) {
	eachPairOfSites(t, func(t *testing.T, s *sites) {
		s.membership = true
		s.trees = []string{"{name: v4, ingress: all, group: 239.0.0.0/8, dynamic: true}", "{name: v6, ingress: all, group: 'ff1e::/16', dynamic: true}"}
		s.apply(t)
		for _, group := range []string{"239.1.1.1", "ff1e::1"} {
			stream := s.Stream(t, group, "a-sender:eth0", listenerB)
			s.awaitJoinHeard(t, "b", group)
			stream.Burst(t, 2000, listenerB)
		}
	})
}

func TestTheFlowsOfARangeOutliveTheirIngress(t *testing.T) {
	t.Parallel()
	l := newLine(t, "dynamic: true")
	l.topology = strings.NewReplacer(restartGroups[0], "239.0.0.0/8", restartGroups[1], "ff1e::/16").Replace(l.topology)
	l.Apply(t, l.topology)
	l.watch(t)
	expect.Eventually(t, "both flows are saved with their egress", func() bool {
		saved, _ := os.ReadFile(groupsFile(l.nodes["ingress"])) // it may not exist yet
		return bytes.Count(saved, []byte(`["egress"]`)) == len(restartGroups)
	})
	restart := func(role string) func(*testing.T) {
		return func(t *testing.T) {
			l.nodes[role].Kill()
			l.nodes[role].Start(t)
			l.awaitJoinsExchanged(t)
		}
	}
	l.lossless(t, "ingress", restart("ingress"))
	l.lossless(t, "egress", restart("egress"))
}

func TestOneHostsFlowsDisturbNoOtherOnASharedLAN(t *testing.T) {
	routers := []forward.Datapath{forward.Kernel, forward.Kernel}
	s := newSites(t, site{routers: routers}, site{routers: routers[:1]})
	s.trees = []string{
		"{name: a1, ingress: a1, group: 239.0.0.0/8, egresses: [b1]}", "{name: a2, ingress: a2, group: 239.0.0.0/8, egresses: [b1]}",
	}
	s.apply(t)
	established := s.Stream(t, "239.1.1.1", "a-sender:eth0", listenerB)
	stop := harness.SendInBackground(t, established.Sender)
	established.AwaitMore(t, 20, listenerB)

	greedy := s.Tap(t, listenerA)
	var frames [][]byte
	for i := range lan.MaxFlows + 1 {
		group := netip.AddrFrom4([4]byte{239, 9, byte(i >> 8), byte(i)})
		frames = append(frames, greedy.Multicast(harness.Datagram(netip.MustParseAddr("10.0.0.2"), group, nil)))
	}
	flood := func(rounds int) {
		for range rounds {
			for some := range slices.Chunk(frames, 128) {
				greedy.Send(t, some...)
				time.Sleep(time.Millisecond) // to pace the flood
			}
		}
	}
	expect.Eventually(t, "the host has its share", func() bool {
		flood(1)
		return s.nodes["a1"].Drops(t)["lan-election-full"] > 0
	})
	flood(15)
	later := s.Stream(t, "239.1.1.2", "a-sender:eth0", listenerB)
	stopLater := harness.SendInBackground(t, later.Sender)
	expect.Eventually(t, "a new stream arrives", func() bool {
		flood(1)
		return later.Receivers[listenerB].Tally().Distinct > 500
	})
	stop()
	stopLater()
	for _, stream := range []*harness.Stream{established, later} {
		stream.Lossless(t, listenerB)
	}
}
