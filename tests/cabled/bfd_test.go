//go:build linux

package cabled_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/frr"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// The detection time of 2 s outlasts the stalls of a loaded test machine.
const bfdTimers = "bfd: {interval: 50, multiplier: 40}\n"

const bfdTopology = bfdTimers + `
nodes: [{name: a, address: "2001:db8::a", customer-interfaces: [lan]}, {name: b, address: "2001:db8::b", customer-interfaces: [lan]}]
links: [{a: a, a-interface: core, b: b, b-interface: core}]
trees: [{name: tv, ingress: a, group: 239.1.1.1, egresses: [b]}]
`

// bfdNetwork is sender - a - b - listener, with no node running.
func bfdNetwork(t *testing.T) *testnet.Network {
	testenv.Long(t, "it waits for BFD's timers")
	t.Parallel()
	n := testnet.New(t)
	n.Cable("a:core", "b:core")
	for i, pair := range [][2]string{{"a", "sender"}, {"b", "listener"}} {
		n.Cable(pair[0]+":lan", pair[1]+":eth0")
		n.Machine(pair[0]).Address(t, "core", "2001:db8::"+pair[0]+"/64")
		n.Machine(pair[1]).Address(t, "eth0", fmt.Sprintf("192.0.2.%d/24", i+1))
	}
	return n
}

func sessionOf(t *testing.T, n *testnet.Node) *gen.Mrh_Mrh_Links_Link_Bfd_State {
	return n.Get(t, "/mrh/links").GetLinks().GetLink(1).GetBfd().GetState()
}

func awaitSession(t *testing.T, n *testnet.Node, up bool, status gen.E_Mrh_OperStatus) {
	t.Helper()
	expect.Eventually(t, fmt.Sprint("the link is ", status, ", and its session up: ", up), func() bool {
		l := n.Get(t, "/mrh/links").GetLinks().GetLink(1)
		s := l.GetBfd().GetState()
		return l.GetState().OperStatus == status && (s.GetSessionState() == gen.Mrh_BfdState_up && s.GetDetectionTime() == 2e6) == up
	})
	if up {
		n.AwaitTrees(t)
	}
}

func TestBFDFollowsALinkAndItsNeighbor(t *testing.T) {
	const up, down = gen.Mrh_OperStatus_up, gen.Mrh_OperStatus_down
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		n := bfdNetwork(t)
		a, b := n.Machine("a").StartNode(datapath), n.Machine("b").StartNode(datapath, "--keep-forwarding")
		n.Apply(t, bfdTopology)
		awaitSession(t, a, true, up)
		stream, core := n.Stream(t, "239.1.1.1", "sender:eth0", "listener:eth0"), n.Tap(t, "b:core")

		var notified atomic.Int64
		var watching sync.WaitGroup
		ctx, stop := context.WithCancel(t.Context())
		defer watching.Wait()
		defer stop()
		watching.Go(func() {
			_ = a.Client.Watch(ctx, []string{"/mrh/links/link/state/oper-status"}, func(r *gen.Root) {
				notified.Store(int64(r.GetMrh().GetLinks().GetLink(1).GetState().GetOperStatus()))
			})
		})

		t.Log("a large Set under a stream, and a storm of bad BFD packets")
		var trees []string
		for i := range 10_000 {
			trees = append(trees, fmt.Sprintf(`{"name":"t%d","config":{"name":"t%[1]d","group":"239.2.%d.%d","egresses":["b"]}}`, i, i/256, i%256))
		}
		stopSending := harness.SendInBackground(t, n.Stream(t, "239.2.0.0", "sender:eth0").Sender)
		a.Set(t, harness.Update("/mrh/trees", `{"tree":[`+strings.Join(trees, ",")+`]}`))
		bad := harness.Serialize(
			&layers.Ethernet{SrcMAC: core.MAC, DstMAC: n.Tap(t, "a:core").MAC, EthernetType: layers.EthernetTypeIPv6},
			&layers.IPv6{Version: 6, NextHeader: layers.IPProtocolUDP, HopLimit: 255, SrcIP: net.ParseIP("2001:db8::b"), DstIP: net.ParseIP("2001:db8::a")},
			gopacket.Payload{0xc0, 0, 3784 >> 8, 3784 & 0xff, 0, 8, 0, 0})
		core.Send(t, slices.Repeat([][]byte{bad}, 20_000)...)
		expect.Eventually(t, "they are counted", func() bool { return sessionOf(t, a).GetRefusedPackets() > 0 })
		stopSending()
		n.Apply(t, bfdTopology)
		downs := strings.Count(expect.File(t, a.Log), "status=down")
		expect.Named(t, "flaps", sessionOf(t, a).GetDownTransitions(), 0)

		t.Log("only the way back is silent, so the last resort still delivers what a configured NIFT entry sends there")
		a.Set(t, harness.Update("/mrh/nift/entry[index=2]/config", `{"next-hop-index": 2, "next-hop-address": "2001:db8::b"}`))
		expect.NoError(t, n.End("b:core").SetSilent(true))
		expect.Eventually(t, "a subscriber sees the link down", func() bool { return notified.Load() == int64(down) })
		expect.Named(t, "diagnostic", sessionOf(t, a).GetDiagnostic(), "control detection time expired")
		core.Drain()
		stream.Deliver(t, 10, "listener:eth0")
		expect.NoError(t, n.End("b:core").SetSilent(false))
		awaitSession(t, a, true, up)
		expect.Named(t, "captured frames that are not link control", len(core.Drain()), 10)

		t.Log("a planned restart, which only the kernel datapath forwards through")
		b.Stop()
		if datapath == forward.Kernel {
			awaitSession(t, a, true, up)
		} else {
			awaitSession(t, a, false, down)
			expect.Named(t, "diagnostic", sessionOf(t, a).GetDiagnostic(), "neighbor signaled session down")
		}
		b.Start(t)
		awaitSession(t, a, true, up)
		if datapath == forward.Kernel {
			expect.Named(t, "times that the link went down", strings.Count(expect.File(t, a.Log), "status=down"), downs+1)
		}

		t.Log("kill -9 with no datapath left, and then a start on a dead link")
		b.Kill()
		n.Machine("b").Run(t, "%s stop-forwarding", harness.Binary(t))
		awaitSession(t, a, false, down)
		expect.NoError(t, n.End("b:core").SetSilent(true))
		expect.NoError(t, n.Machine("a").Sysctl("ipv6/neigh/core/base_reachable_time_ms", "1000000"))
		n.Machine("a").Run(t, "ip neigh change 2001:db8::b dev core lladdr %s nud reachable", core.MAC)
		a.Kill()
		a.Start(t)
		awaitSession(t, a, false, down)
	})
}

// bfdd starts FRR's bfdd, with a session to the other machine, and returns what reads that session's state.
func bfdd(t *testing.T, n *testnet.Network, machine, peer string) (daemon frr.Daemon, isUp func() bool) {
	daemon = frr.StartDaemon(t, n.Machine(machine).Namespace, "bfdd", fmt.Sprintf(
		"bfd\n peer 2001:db8::%s local-address 2001:db8::%s interface core\n  receive-interval 50\n  transmit-interval 50\n  detect-multiplier 40\n exit\nexit\n", peer, machine))
	return daemon, func() bool {
		peers, _ := frr.Show[[]struct{ Status string }](daemon, "bfd peers")
		return len(peers) == 1 && peers[0].Status == "up"
	}
}

func TestBFDWithFRRAsTheNeighbor(t *testing.T) {
	n := bfdNetwork(t)
	a, _ := n.Machine("a").StartNode(forward.Kernel), n.Machine("b").StartNode(forward.Kernel)
	n.Apply(t, strings.TrimPrefix(bfdTopology, bfdTimers))
	a.Set(t, harness.Update("/mrh/links/link[number=1]/bfd/config", `{"enabled":true,"interval":50,"multiplier":40}`))
	expect.Eventually(t, "the session is unanswered", func() bool { return sessionOf(t, a).GetSessionState() == gen.Mrh_BfdState_down })
	awaitSession(t, a, false, gen.Mrh_OperStatus_up)

	_, isUp := bfdd(t, n, "b", "a")
	awaitSession(t, a, true, gen.Mrh_OperStatus_up)
	expect.Eventually(t, "bfdd is up", isUp)
	expect.NoError(t, n.End("a:core").SetSilent(true))
	awaitSession(t, a, false, gen.Mrh_OperStatus_down)
	expect.NoError(t, n.End("a:core").SetSilent(false))
	awaitSession(t, a, true, gen.Mrh_OperStatus_up)

	a.Set(t, harness.Update("/mrh/links/link[number=1]/bfd/config/interval", "70"))
	expect.Eventually(t, "bfdd has confirmed the interval", func() bool { return sessionOf(t, a).GetTransmitInterval() == 70_000 })
	expect.Named(t, "downs", sessionOf(t, a).GetDownTransitions(), 1)
}

func TestBFDRunsBesideFRROnBothMachines(t *testing.T) {
	n := bfdNetwork(t)
	a, b := n.Machine("a").StartNode(forward.Kernel), n.Machine("b").StartNode(forward.Socket)
	n.Apply(t, bfdTopology)
	awaitSession(t, a, true, gen.Mrh_OperStatus_up)
	daemon, isUp := bfdd(t, n, "a", "b")
	bfdd(t, n, "b", "a")
	expect.Eventually(t, "bfdd is up", isUp)
	expect.Named(t, "downs since bfdd started", sessionOf(t, a).GetDownTransitions()+sessionOf(t, b).GetDownTransitions(), 0)

	b.Kill()
	awaitSession(t, a, false, gen.Mrh_OperStatus_down)
	b.Start(t)
	awaitSession(t, a, true, gen.Mrh_OperStatus_up)
	time.Sleep(harness.StrayWait) // for bfdd to notice, if the restart has disturbed its session
	type counters struct {
		Ups   int `json:"session-up"`
		Downs int `json:"session-down"`
	}
	expect.Equal(t, expect.Value(frr.Show[[]counters](daemon, "bfd peers counters"))(t), []counters{{Ups: 1}})
}

func TestAnIngressThatBFDFindsCutOffGivesWay(t *testing.T) {
	t.Parallel()
	s := newSites(t, site{routers: []forward.Datapath{forward.Kernel, forward.Socket}}, site{routers: []forward.Datapath{forward.Kernel}})
	groups := s.addGroups("egresses: [b1]", "a1", "a2")
	s.Apply(t, bfdTimers+s.topology())
	s.awaitReady(t)
	for _, group := range groups {
		stream := s.stream(t, group)
		stop := harness.SendInBackground(t, stream.Sender)
		stream.AwaitMore(t, 20, listenerB)
		router := s.awaitActive(t, "a", group)
		// The kernel must not be the one to notice.
		s.Machine(router).Run(t, "ip neigh replace 2001:db8::b1 dev core lladdr %s nud permanent", s.Tap(t, "b1:core").MAC)
		expect.Eventually(t, "the sessions are up", func() bool {
			return s.nodes[router].Get(t, "/mrh/links").GetLinks().GetLink(2).GetBfd().GetState().GetDetectionTime() == 2e6
		})
		expect.NoError(t, s.End(router+":core").SetSilent(true))
		expect.Eventually(t, "the peer takes over", func() bool { return s.awaitActive(t, "a", group) != router })
		stream.AwaitMore(t, 20, listenerB)
		expect.NoError(t, s.End(router+":core").SetSilent(false))
		stop()
		s.awaitReady(t)
	}
}

func TestANeighborsDaemonDoesNotSpeakForItsDeadNode(t *testing.T) {
	n := bfdNetwork(t)
	a, b := n.Machine("a").StartNode(forward.Kernel), n.Machine("b").StartNode(forward.Kernel)
	n.Apply(t, bfdTopology)
	awaitSession(t, a, true, gen.Mrh_OperStatus_up)
	bfdd(t, n, "b", "a")
	b.Kill()
	awaitSession(t, a, false, gen.Mrh_OperStatus_down)
	refused := sessionOf(t, a).GetRefusedPackets()
	expect.Eventually(t, "bfdd has tried again and again", func() bool { return sessionOf(t, a).GetRefusedPackets() > refused+2 })
	expect.Named(t, "times up", sessionOf(t, a).GetUpTransitions(), 1)
	awaitSession(t, a, false, gen.Mrh_OperStatus_down)
	b.Start(t)
	awaitSession(t, a, true, gen.Mrh_OperStatus_up)
}

func TestAKeptDatapathKeepsBFDUpUntilItEnds(t *testing.T) {
	const up, down = gen.Mrh_OperStatus_up, gen.Mrh_OperStatus_down
	t.Parallel()
	for _, neighbor := range []string{"this release", "2fa2cb6"} {
		t.Run(neighbor, func(t *testing.T) {
			n := bfdNetwork(t)
			a, b := n.Machine("a").StartNode(forward.Kernel), n.Machine("b").StartNode(forward.Kernel, keepFlag)
			if neighbor == "2fa2cb6" {
				restartAs(t, a, harness.ReleaseBinary(t, neighbor))
			}
			n.Apply(t, bfdTopology)
			awaitSession(t, a, true, up)
			downs := strings.Count(expect.File(t, a.Log), "status=down")
			stream := n.Stream(t, "239.1.1.1", "sender:eth0", listener)
			stop := harness.SendInBackground(t, stream.Sender)
			stream.AwaitMore(t, 20, listener)
			for _, end := range waysToEnd {
				before := sessionOf(t, a).GetDownTransitions()
				end(b)
				stream.AwaitMore(t, 2200, listener) // longer than the detection time
				expect.Named(t, "times that the session went down without the daemon", sessionOf(t, a).GetDownTransitions(), before)
				b.Start(t)
				awaitSession(t, b, true, up)
				awaitSession(t, a, true, up)
			}
			stop()
			stream.Lossless(t, listener)
			expect.Named(t, "times that the link went down", strings.Count(expect.File(t, a.Log), "status=down"), downs)

			b.Stop()
			startWith(t, b, plus(keepFlag+"-for", "1s"))
			awaitSession(t, b, true, up)
			b.Stop()
			awaitSession(t, a, false, down)
		})
	}
}
