//go:build linux

package cabled_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// A routerFailure befalls the active router of some sites: a is the ingress's, and b the egress's.
type routerFailure struct {
	name        string
	sites       []string
	cause, mend func(t *testing.T, router string)
}

func (s *sites) failures() []routerFailure {
	// A port that leaves its bridge keeps its carrier.
	lanPort := func(setting string) func(*testing.T, string) {
		return func(t *testing.T, router string) {
			s.Machine(router[:1]).Run(t, "ip link set port%s %s", router[1:], setting)
		}
	}
	corePort := func(setting string) func(*testing.T, string) {
		return func(t *testing.T, router string) {
			s.Machine("core").Run(t, "ip link set port%d %s", slices.Index(s.routers, router)+1, setting)
		}
	}
	start := func(t *testing.T, router string) { s.nodes[router].Start(t) }
	both := []string{"a", "b"}
	return []routerFailure{
		{"killed", both, func(_ *testing.T, router string) { s.nodes[router].Kill() }, start},
		{"stopped", both, func(_ *testing.T, router string) { s.nodes[router].Stop() }, start},
		{"silently cut from the LAN", both, lanPort("nomaster"), lanPort("master br0")},
		{"silently cut from the core", []string{"b"}, corePort("nomaster"), corePort("master br0")},
		{"without carrier in the core", []string{"a"}, corePort("down"), corePort("up")},
	}
}

// With -v this logs how long each takeover took.
func TestAStandbyTakesOverAndNothingLoops(t *testing.T) {
	eachPairOfSites(t, func(t *testing.T, s *sites) {
		t.Parallel() // it mostly waits for timers
		// Each case has its own groups, or its listeners would count the last datagrams of the case before.
		var unused [][]string
		for range 2 * len(s.failures()) {
			unused = append(unused, s.addGroups("egresses: all", s.routers...))
		}
		s.apply(t)
		for _, failure := range s.failures() {
			for _, site := range failure.sites {
				groups := unused[0]
				unused = unused[1:]
				role := map[string]string{"a": "ingress", "b": "egress"}[site]
				if !t.Run(role+" "+failure.name, func(t *testing.T) { s.testTakeover(t, failure, site, groups) }) {
					return // the network may be left broken
				}
			}
		}
	})
}

func (s *sites) testTakeover(t *testing.T, failure routerFailure, site string, groups []string) {
	far := s.Tap(t, listenerB)
	var streams []*harness.Stream
	for _, group := range groups {
		stream := s.stream(t, group)
		harness.SendInBackground(t, stream.Sender)
		streams = append(streams, stream)
	}
	for _, stream := range streams {
		stream.AwaitMore(t, 20, listenerB)
	}
	router := s.awaitActive(t, site, groups[0])
	failure.cause(t, router)
	awaitSteady(t, streams...)
	report := fmt.Sprint(streams[0].Receivers[listenerB].Tally())
	failure.mend(t, router)
	s.awaitReady(t)
	awaitSteady(t, streams...)
	t.Logf("datagrams, duplicates and longest gap: %s, and %v once mended", report, streams[0].Receivers[listenerB].Tally())

	// A datagram that went round a loop would have crossed the domain again.
	ttls := map[uint8]bool{}
	for _, frame := range far.Drain() {
		if p := harness.Parse(frame); p.Layer(layers.LayerTypeUDP) == nil {
			continue
		} else if v4, ok := p.NetworkLayer().(*layers.IPv4); ok {
			ttls[v4.TTL] = true
		} else {
			ttls[p.NetworkLayer().(*layers.IPv6).HopLimit] = true
		}
	}
	expect.Named(t, "TTLs at the far site", ttls, map[uint8]bool{traffic.TTL - 1: true})
	for _, group := range groups {
		expect.Named(t, "datagrams that entered at the far site", s.entered(t, group, "b1", "b2"), 0)
	}
}

// newMemberSites have one ingress, and two egresses that deliver what is joined. The egresses have
// addresses, so b1 is the querier.
func newMemberSites(t *testing.T, datapath forward.Datapath) (s *sites, groups []string) {
	t.Parallel()
	s = newSites(t, site{routers: []forward.Datapath{datapath}}, site{routers: []forward.Datapath{datapath, datapath}})
	for i, router := range s.routersOf("b") {
		s.Machine(router).Run(t, "ip address flush dev lan; ip address add 10.0.1.1%d/24 dev lan; ip address add fe80::1%[1]d/64 dev lan", i)
	}
	s.membership = true
	groups = s.addGroups("egresses: [b1, b2]", "a1")
	s.apply(t)
	for _, n := range s.nodes { // so that no periodic query can help
		n.Set(t, harness.Update("/mrh/interfaces/interface[name=lan]/membership/config/query-interval", "3600"))
	}
	awaitLANQuerier(t, s.nodes["b2"], false, false)
	return s, groups
}

func TestAStandbyLearnsTheJoinsThatItMissed(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		s, groups := newMemberSites(t, datapath)
		s.Machine("b").Run(t, "ip link set port2 nomaster")
		expect.Eventually(t, "b2 is alone", func() bool { return len(s.peersUp(t, "b2")) == 0 })
		streams := []*harness.Stream{s.stream(t, groups[0]), s.stream(t, groups[1])}
		for _, stream := range streams {
			harness.SendInBackground(t, stream.Sender)
		}
		streams[1].AwaitMore(t, 2500, listenerB) // a host repeats its report, and answers queries, for as long
		s.Machine("b").Run(t, "ip link set port2 master br0")
		s.awaitReady(t)
		s.nodes["b1"].Kill()
		awaitSteady(t, streams...)
		t.Logf("%+v", streams[0].Receivers[listenerB].Tally())
	})
}

func TestALeaveIsFollowedUpWhenTheQuerierHasStopped(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		s, groups := newMemberSites(t, datapath)
		var leaving []*traffic.Receiver
		for _, group := range groups {
			leaving = append(leaving, harness.Join(t, s.End(listenerB), group, netip.Addr{}))
		}
		harness.Join(t, s.End("b-sender:eth0"), groups[0], netip.Addr{})
		awaitLANGroups(t, s.nodes["b2"], groups...)
		s.nodes["b1"].Kill()
		began := time.Now()
		for _, r := range leaving {
			r.Close()
		}
		awaitLANGroups(t, s.nodes["b2"], groups[0]) // which the other host still wants
		t.Log("the leave took", time.Since(began))
		s.Stream(t, groups[0], "a-sender:eth0", "b-sender:eth0").Deliver(t, 20, "b-sender:eth0")
	})
}
