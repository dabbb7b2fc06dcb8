//go:build linux

package cabled_test

import (
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// newKeptSites returns two sites of kernel routers that keep their datapaths.
func newKeptSites(t *testing.T, routersEach int) *sites {
	t.Helper()
	routers := slices.Repeat([]forward.Datapath{forward.Kernel}, routersEach)
	s := newSites(t, site{routers: routers}, site{routers: routers})
	for _, n := range s.nodes {
		n.Stop()
		n.Command = append(n.Command, keepFlag)
		n.Start(t)
	}
	return s
}

// sendBoth starts a stream of each family, and returns once the elections are over.
func (s *sites) sendBoth(t *testing.T) (streams []*harness.Stream) {
	t.Helper()
	for _, group := range restartGroups {
		stream := s.stream(t, group)
		harness.SendInBackground(t, stream.Sender)
		streams = append(streams, stream)
	}
	awaitSteady(t, streams...)
	return streams
}

func TestARestartOnASharedLANLosesNothing(t *testing.T) {
	t.Parallel()
	s := newKeptSites(t, 2)
	expect.Equal(t, s.addGroups("egresses: all", s.routers...), restartGroups)
	s.apply(t)
	for site, role := range map[string]string{"a": "ingress", "b": "egress"} {
		for way, end := range waysToEnd {
			losslessRun(t, "active "+role+" "+way, listenerB, func(t *testing.T) {
				router := s.awaitActive(t, site, restartGroups[0])
				end(s.nodes[router])
				time.Sleep(absence)
				s.nodes[router].Start(t)
				expect.Named(t, "the active router", s.awaitActive(t, site, restartGroups[0]), router)
			}, s.stream)
		}
		losslessRun(t, "standby "+role, listenerB, func(t *testing.T) {
			standby := s.nodes[s.otherOf(s.awaitActive(t, site, restartGroups[0]))]
			standby.Kill()
			standby.Start(t)
		}, s.stream)
	}
}

func (s *sites) otherOf(router string) string {
	return slices.DeleteFunc(s.routersOf(router[:1]), func(r string) bool { return r == router })[0]
}

func TestADatapathWithoutItsDaemonGivesWayToAPeer(t *testing.T) {
	t.Parallel()
	s := newKeptSites(t, 2)
	s.addGroups("egresses: all", s.routers...)
	s.apply(t)
	for site, role := range map[string]string{"a": "ingress", "b": "egress"} {
		t.Run(role+" cut off and put back", func(t *testing.T) {
			streams := s.sendBoth(t)
			router := s.awaitActive(t, site, restartGroups[0])
			s.nodes[router].Kill()
			s.Machine(site).Run(t, "ip link set port%s nomaster", router[1:])
			awaitSteady(t, streams...)
			s.Machine(site).Run(t, "ip link set port%s master br0", router[1:])
			expect.Eventually(t, "its datapath answers", func() bool { return len(s.peersUp(t, s.otherOf(router))) == 1 })
			awaitSteady(t, streams...)
			s.nodes[router].Start(t)
			awaitSteady(t, streams...)
			expect.Named(t, "the active router", s.awaitActive(t, site, restartGroups[0]), s.otherOf(router))
			t.Logf("%+v", streams[0].Receivers[listenerB].Tally())
		})
	}
	t.Run("at the deadline", func(t *testing.T) {
		streams := s.sendBoth(t)
		n := s.nodes[s.awaitActive(t, "b", restartGroups[0])]
		n.Stop()
		startWith(t, n, plus(keepFlag+"-for", "1s"))
		router := s.awaitActive(t, "b", restartGroups[0])
		n.Kill()
		expect.Eventually(t, "the peer has lost it", func() bool { return len(s.peersUp(t, s.otherOf(router))) == 0 })
		awaitSteady(t, streams...)
		for _, stream := range streams {
			expect.Named(t, "duplicates", stream.Receivers[listenerB].Tally().Duplicates, 0)
		}
		t.Logf("%+v", streams[0].Receivers[listenerB].Tally())
	})
}

// The trees share no egress, so both routers of site a are active, and each hears the other's claims.
func TestADatapathWithoutItsDaemonKeepsAFlowThatNoPeerCompetesFor(t *testing.T) {
	t.Parallel()
	s := newKeptSites(t, 2)
	s.indexes = map[string]int{"a1": 2, "a2": 3, "b1": 1, "b2": 65} // one bit of a claim stands for both egresses
	s.addGroups("egresses: [b1]", "a1")
	s.groups = 0
	s.addGroups("egresses: [b1]", "a2")
	s.apply(t)
	s.sendBoth(t)
	for _, tree := range s.trees[2:] {
		s.trees[slices.Index(s.trees, tree)] = tree[:len(tree)-len("b1]}")] + "b2]}"
	}
	s.apply(t)
	reachesB1 := s.Tap(t, "b1:core")
	expect.Eventually(t, "both routers take the flows in", func() bool {
		before := s.entered(t, restartGroups[1], "a1")
		other := s.entered(t, restartGroups[1], "a2")
		time.Sleep(harness.StrayWait)
		return s.entered(t, restartGroups[1], "a1") > before && s.entered(t, restartGroups[1], "a2") > other
	})
	s.nodes["a1"].Kill()
	time.Sleep(absence)
	reachesB1.Drain()
	reachesB1.Await(t, 100)
}

func TestAnUnknownRouterClosesTheLANUntilTheDaemonIsBack(t *testing.T) {
	t.Parallel()
	s := newKeptSites(t, 1)
	s.addGroups("egresses: all", s.routers...)
	s.apply(t)
	for router, host := range map[string]string{"a1": listenerA, "b1": listenerB} {
		t.Run(router, func(t *testing.T) {
			streams, other := s.sendBoth(t), s.Tap(t, host)
			arrived := func() int {
				return streams[0].Receivers[listenerB].Tally().Distinct + streams[1].Receivers[listenerB].Tally().Distinct
			}
			signalNode(t, s.nodes[router], syscall.SIGSTOP)
			resume := func() { signalNode(t, s.nodes[router], syscall.SIGCONT) }
			defer resume()
			time.Sleep(300 * time.Millisecond) // for the heartbeat to be late
			awaitSteady(t, streams...)
			hello := forgedHello(1, 0, 1)
			if router == "b1" {
				hello[len(hello)-11] = 9 // no such state: the daemon gains no peer, and must still reopen the LAN
			}
			other.Send(t, hello)
			expect.Eventually(t, "nothing arrives", func() bool {
				before := arrived()
				time.Sleep(4 * harness.StrayWait)
				return arrived() == before
			})
			resume()
			awaitSteady(t, streams...)
		})
	}
}

func TestOnlyADatapathThatEndsSaysGoodbye(t *testing.T) {
	t.Parallel()
	s := newKeptSites(t, 1)
	s.apply(t)
	n, host := s.nodes["a1"], s.Tap(t, listenerA)
	goodbyes := func() (leavingHellos, terminations int) {
		const flagsAt, leaving, igmpTermination = 18, 2, 0x32
		time.Sleep(harness.StrayWait)
		for _, frame := range host.DrainAll() {
			if ip, ok := harness.Parse(frame).NetworkLayer().(*layers.IPv4); ok && ip.Protocol == layers.IPProtocolIGMP && ip.Payload[0] == igmpTermination {
				terminations++
			} else if slices.Equal(frame[12:18], forgedHello(0, 0, 0)[12:18]) && frame[flagsAt]&leaving != 0 {
				leavingHellos++
			}
		}
		return leavingHellos, terminations
	}
	n.Stop()
	hellos, terminations := goodbyes()
	expect.Named(t, "leaving hellos and terminations after SIGTERM", []int{hellos, terminations}, []int{0, 0})
	n.Start(t)
	signalNode(t, n, syscall.SIGINT)
	<-n.Exited()
	hellos, terminations = goodbyes()
	expect.Named(t, "leaving hellos and terminations after SIGINT", []int{hellos, terminations}, []int{1, 1})
}

// With -v this logs how long the takeover took.
func TestAStandbyReplacesAKeptDatapathThatNoLongerGetsTheFlow(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, standby forward.Datapath) {
		t.Parallel()
		s := newSites(t, site{routers: []forward.Datapath{forward.Kernel}}, site{routers: []forward.Datapath{forward.Kernel, standby}})
		s.nodes["b1"].Stop()
		startWith(t, s.nodes["b1"], plus(keepFlag))
		s.addGroups("egresses: [b1, b2]", "a1")
		s.apply(t)
		s.Machine("b").Run(t, "ip link set port2 down")
		streams := s.sendBoth(t)
		s.Machine("b").Run(t, "ip link set port2 up")
		s.awaitReady(t)
		s.nodes["b1"].Kill()
		streams[0].AwaitMore(t, 1500, listenerB)
		for key, f := range s.election(t, "b2").GetFlows().Flow {
			expect.Named(t, "b2's role for "+key.Group+" while b1's datapath delivers", f.GetState().Role, gen.Mrh_LanRole_standby)
		}
		s.Machine("core").Run(t, "ip link set port2 nomaster")
		awaitSteady(t, streams...)
		s.Machine("core").Run(t, "ip link set port2 master br0")
		awaitSteady(t, streams...)
		expect.Named(t, "b2's peers", s.peersUp(t, "b2"), []string{"b1"})
		for _, stream := range streams {
			t.Logf("%+v", stream.Receivers[listenerB].Tally())
			expect.Named(t, "duplicates", stream.Receivers[listenerB].Tally().Duplicates, 0)
		}
	})
}
