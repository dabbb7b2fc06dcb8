//go:build linux

package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

func TestEveryDatagramArrivesOnce(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	harness.EachDecider(t, func(t *testing.T, decider harness.Decider) {
		l := harness.StartLab(t, testenv.Path("testdata/figures/flexbits.yaml"), lab.Options{Datapath: decider.Datapath()})
		l.Select(t, decider)
		egresses := l.Topology.Trees[0].Egresses
		l.Set(t, "PE1", harness.Update("/mrh/trees/tree[name=v4]/config", `{"group":"`+group4+`","egresses":["PE2","PE3","PE4","PE5","PE6"]}`))
		const n = 10_000
		for _, group := range []string{group4, group6} {
			l.Stream(t, "PE1", group).Deliver(t, n, egresses...)
		}

		for _, node := range append([]string{"PE1", "P1", "P2", "P5", "P4"}, egresses...) {
			c := l.Counters(t, node)
			kernel, socket := c.GetKernelPackets(), c.GetSocketPackets()
			if kernel+socket != 2*n || decider == harness.SocketCache && kernel > 0 || decider == harness.KernelForwarder && socket > 0 {
				t.Errorf("%s counted %d packets in the kernel and %d in user space, want %d in all", node, kernel, socket, 2*n)
			}
			expect.Named(t, "drops at "+node, l.Drops(t, node), nil)
			for _, counter := range []string{"Icmp6OutParmProblems", "Icmp6OutDestUnreachs", "Ip6InHdrErrors"} {
				expect.Named(t, counter+" at "+node, stackCounter(t, l.Node(node).Namespace, counter), 0)
			}
		}
		if decider == harness.KernelCache {
			checkKernelShare(t, l)
		}
		expect.Named(t, "delivered at PE4", l.Counters(t, "PE4").GetDelivered(), 2*n)
		state := l.Get(t, "PE1", "/mrh/trees", "/mrh/links")
		const datagramLen = 20 + 8 + 100
		expect.Named(t, "tree packets", state.GetTrees().GetTree("v4").GetState().GetCounters().GetPackets(), n)
		expect.Named(t, "tree octets", state.GetTrees().GetTree("v4").GetState().GetCounters().GetOctets(), n*datagramLen)
		expect.Named(t, "link octets", state.GetLinks().GetLink(1).GetState().GetCounters().GetOctets(), n*(2*(40+16+datagramLen)+20))
	})
}

func checkKernelShare(t *testing.T, l *harness.Lab) {
	t.Helper()
	var kernel, socket uint64
	for _, n := range l.Nodes {
		c := l.Counters(t, n.Name)
		kernel, socket = kernel+c.GetKernelPackets(), socket+c.GetSocketPackets()
	}
	t.Logf("%d packets stayed in the kernel, and %d reached user space", kernel, socket)
	if 100*socket >= kernel+socket {
		t.Error("1% or more reached user space")
	}
}

func expectNoneInUserSpace(t *testing.T, l *harness.Lab) {
	t.Helper()
	for _, n := range l.Nodes {
		expect.Named(t, "packets that reached user space at "+n.Name, l.Counters(t, n.Name).GetSocketPackets(), 0)
	}
}

func TestRealNetwork(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	l := harness.StartLab(t, testenv.Shared(t, "topologies/Geant2012.gml"), lab.Options{Datapath: forward.Kernel})
	egresses := l.Topology.AllEgresses("NL")
	expect.Named(t, "egresses", len(egresses), 39)
	list, err := json.Marshal(egresses)
	expect.NoError(t, err)
	for i, group := range []string{group4, group6} {
		l.Set(t, "NL", harness.Update(fmt.Sprintf("/mrh/trees/tree[name=t%d]/config", i), fmt.Sprintf(`{"group":%q,"egresses":%s}`, group, list)))
		l.Stream(t, "NL", group).Deliver(t, 10_000, egresses...)
	}
	checkKernelShare(t, l)

	s := l.Stream(t, "NL", group6)
	for _, scheme := range schemes() {
		l.Set(t, "NL", harness.Update("/mrh/trees/tree[name=t1]/config/scheme", `"`+scheme+`"`))
		s.Deliver(t, 50, egresses...)
	}
}

func TestAllSchemesAtOnce(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	harness.EachDecider(t, func(t *testing.T, decider harness.Decider) {
		l := startWith(t, decider, fork+treePerScheme("egresses: [a, b, c]"))
		streams, stops := sendInEveryScheme(t, l)
		for i, s := range streams {
			s.AwaitMore(t, 200, "c")
			stops[i]()
			s.Lossless(t, "a", "b", "c")
			expect.Named(t, "datagrams at d", s.Receivers["d"].Tally().Distinct, 0)
			state := l.Get(t, "p", "/mrh/schemes").GetSchemes().GetScheme(schemes()[i]).GetState()
			expect.Named(t, "packets of "+schemes()[i], int(state.GetCounters().GetPackets()), s.Sent())
		}
	})
}

func TestAReceiverCountsOnlyItsOwnGroup(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	l := start(t, forward.Auto, pair+bothFamilies("out"))
	s := l.Stream(t, "in", group4)
	ctx, stop := context.WithTimeout(t.Context(), expect.Timeout)
	var sending sync.WaitGroup
	defer sending.Wait()
	defer stop()
	sending.Go(func() { _ = s.Send(ctx, 2_000_000, 0) }) // AwaitMore notices a failure
	s.AwaitMore(t, 100, "out")
	for range 200 {
		r := l.Join(t, "out-host", "239.9.9.9", anySource)
		time.Sleep(time.Millisecond) // for a stray datagram to turn up
		if r.Close(); r.Tally().Distinct > 0 {
			t.Fatal("a new receiver got another group's datagrams")
		}
	}
}

func TestOneSetMovesAStream(t *testing.T) {
	testenv.Long(t, "it builds another program")
	clients := map[string]func(t *testing.T, target string) *exec.Cmd{
		"gnmic": func(t *testing.T, target string) *exec.Cmd {
			return exec.Command(testenv.Tool(t, "gnmic"), "-a", target, "--insecure", "set",
				"--replace-path", "/mrh/trees/tree[name=v6]/config/egresses", "--replace-value", `["b","c","d"]`)
		},
		"gnmi_cli": func(_ *testing.T, target string) *exec.Cmd {
			return testenv.Go("tool", "gnmi_cli", "-address", target, "-insecure", "-set", "-proto", `replace: {
				path: {elem: {name: "mrh"} elem: {name: "trees"} elem: {name: "tree" key: {key: "name" value: "v6"}}
				       elem: {name: "config"} elem: {name: "egresses"}}
				val: {json_ietf_val: '["b","c","d"]'}}`)
		},
	}
	for name, command := range clients {
		t.Run(name, func(t *testing.T) {
			command(t, "") // skips before any lab is built
			harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
				l := start(t, datapath, fork+bothFamilies("a, b, c"))
				before := configs(t, l)
				s := l.Stream(t, "in", group6)
				stop := harness.SendInBackground(t, s.Sender)
				s.AwaitMore(t, 100, "a")
				expect.Named(t, "datagrams at d before the Set", s.Receivers["d"].Tally().Distinct, 0)
				harness.Wait(t, command(t, l.Node("in").GNMI)).OK(t)
				s.AwaitMore(t, 100, "d")
				stop()
				s.Lossless(t, "b", "c")
				time.Sleep(harness.StrayWait) // for the last datagrams to reach d too
				s.Deliver(t, 100, "b", "c", "d")

				after := configs(t, l)
				delete(before, "in")
				delete(after, "in")
				expect.Named(t, "the other nodes' configuration", after, before)
			})
		})
	}
}

func configs(t *testing.T, l *harness.Lab) map[string]string {
	t.Helper()
	all := map[string]string{}
	for name, client := range l.Clients {
		c, err := client.GetConfig(harness.Context(t), "/mrh")
		expect.NoError(t, err)
		all[name] = c.String()
	}
	return all
}

func TestChangingTheSchemeLosesNothing(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	harness.EachDecider(t, func(t *testing.T, decider harness.Decider) {
		l := startWith(t, decider, fork+bothFamilies("a, b, c"))
		s := l.Stream(t, "in", group4)
		stop := harness.SendInBackground(t, s.Sender)
		for _, scheme := range schemes() {
			setScheme(t, l, "v4", scheme)
			s.AwaitMore(t, 30, "c")
		}
		stop()
		s.Lossless(t, "a", "b", "c")
	})
}

func TestSourceSpecificTreeWins(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, fork+bothFamilies("a"))
		for group, source := range map[string]netip.Addr{group4: l.HostOf("in").IPv4, group6: l.HostOf("in").IPv6} {
			const path = "/mrh/trees/tree[name=specific]"
			s := l.Stream(t, "in", group)
			l.Set(t, "in", harness.Update(path+"/config", fmt.Sprintf(`{"group":%q,"source":%q,"egresses":["d"]}`, group, source.Next())))
			s.Deliver(t, 10, "a")
			l.Set(t, "in", harness.Update(path+"/config/source", fmt.Sprintf("%q", source)))
			s.Deliver(t, 10, "d")
			l.Set(t, "in", gnmiclient.Delete(path))
			s.Deliver(t, 10, "a")
		}
	})
}

func TestExplicitPathsAndSplitTrees(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	const ring = `
nodes: [in, a, b, c, d]
links: [{a: in, b: a}, {a: a, b: b}, {a: b, b: c}, {a: c, b: in}, {a: a, b: d}]
trees: [{name: v6, ingress: in, group: "` + group6 + `", scheme: linkno, egresses: [c, d], paths: [[in, a, b, c]]}]
`
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, ring)
		s := l.Stream(t, "in", group6)
		for _, scheme := range []string{"linkno", "adaptive", "adaptive-simple", "rbs"} {
			setScheme(t, l, "v6", scheme)
			s.Deliver(t, 60, "c", "d")
		}
		direct := uint16(l.End(t, "in", "c").Number)
		expect.Named(t, "packets on the short way", l.Get(t, "in", "/mrh/links").GetLinks().GetLink(direct).GetState().GetCounters().GetPackets(), 0)

		l.Set(t, "in", harness.Update("/mrh/schemes/scheme[name=rbs]/config/header-budget", "16"))
		if headers := l.Get(t, "in", "/mrh/trees").GetTrees().GetTree("v6").GetState().GetHeaders(); len(headers) != 2 {
			t.Errorf("the headers under a budget are %q, want two", headers)
		}
		s.Deliver(t, 60, "c", "d")
	})
}

func TestClients(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	const network = `
nodes: [in, a, {name: p, role: transit}, {name: bare, role: client, receives: bare},
        {name: unicast, role: client, receives: unicast}, {name: near, role: client, receives: bare}]
links: [{a: in, b: near}, {a: in, b: p}, {a: p, b: bare}, {a: p, b: a}, {a: p, b: unicast}]
`
	harness.EachDecider(t, func(t *testing.T, decider harness.Decider) {
		l := startWith(t, decider, network+treePerScheme("egresses: [a, bare, unicast, near]"))
		tap := l.TapHost(t, "unicast")
		for _, scheme := range schemes() {
			l.Stream(t, "in", groupOf(scheme)).Deliver(t, 120, "a", "bare", "near")
			frames := slices.DeleteFunc(tap.Await(t, 120), func(f []byte) bool { return harness.Parse(f).Layer(layers.LayerTypeUDP) == nil })
			expect.Named(t, "packets to the unicast client", len(frames), 120)
			for _, frame := range frames {
				stack := harness.Parse(frame).Layers()
				outer := stack[1].(*layers.IPv6)
				got := fmt.Sprint(outer.SrcIP, " ", outer.DstIP, " ", stack[2].(gopacket.NetworkLayer).NetworkFlow().Dst())
				expect.Named(t, "the unicast packet", got, fmt.Sprint(l.Node("p").Address, " ", l.HostOf("unicast").IPv6, " ", groupOf(scheme)))
			}
		}
		if decider == harness.KernelForwarder {
			expectNoneInUserSpace(t, l)
		}
	})
}
