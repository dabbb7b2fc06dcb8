//go:build linux

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// In protectedRing, trees from in take p to a and on to leaf, and q to b:
//
//	in - p - a - leaf
//	 \_ q - b _/
const protectedRing = `
fast-reroute: true
nodes: [in, a, b, leaf, {name: p, role: transit}, {name: q, role: transit}]
links: [{a: in, b: p}, {a: p, b: a}, {a: a, b: b}, {a: b, b: q}, {a: q, b: in}, {a: a, b: leaf}]
`

// awaitBackup waits until both ends of a link use their backup paths, or else the link itself.
func awaitBackup(t *testing.T, l *harness.Lab, a, b string, active bool) {
	t.Helper()
	for _, ends := range [][2]string{{a, b}, {b, a}} {
		expect.Eventually(t, fmt.Sprintf("the backup of %v is active: %t", ends, active), func() bool {
			s := linkState(t, l, ends[0], ends[1])
			return s.GetBackup().GetActive() == active && (s.GetOperStatus().String() == "up") != active
		})
	}
}

func TestLocalRepairInEveryScheme(t *testing.T) {
	testenv.Long(t, "it builds another program, and waits for hold-downs")
	testenv.Root(t)
	const bierGroup = "239.3.0.1"
	dir := harness.Dir(t)
	harness.BuildPlugin(t, "examples/bier", dir, "bier")
	file := harness.File(t, "lab.yaml", protectedRing+"schemes: [{name: bier}]\n"+treePerScheme("egresses: [a, b, leaf]")+
		"  - {name: bier, scheme: bier, ingress: in, group: "+bierGroup+", egresses: [a, b, leaf]}\n")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := harness.StartLab(t, file, lab.Options{Datapath: datapath, PluginDir: dir})
		stopRerouting(t, l)
		streams := []*harness.Stream{l.Stream(t, "in", bierGroup)}
		for _, scheme := range schemes() {
			streams = append(streams, l.Stream(t, "in", groupOf(scheme)))
		}
		expect.Equal(t, strings.Join(linkState(t, l, "in", "p").GetBackup().GetPath(), " "), "q b a p")
		expect.Contains(t, linkState(t, l, "a", "leaf").GetBackup().GetReason(), "no other path")
		tree := l.Get(t, "in", "/mrh/trees").GetTrees().GetTree("flexbits").GetState()
		expect.Named(t, "payload MTU", int(tree.GetPayloadMtu()), 9000-40-len(tree.GetHeaders()[0])/2-64)

		repair := func(from, to string) {
			t.Helper()
			const n = 100
			repaired := linkState(t, l, from, to).GetBackup().GetRepairedPackets()
			expect.NoError(t, l.SetLink(from, to, false))
			awaitBackup(t, l, from, to, true)
			for _, s := range streams {
				s.Deliver(t, n, "a", "b", "leaf")
			}
			expect.Named(t, "repaired copies", linkState(t, l, from, to).GetBackup().GetRepairedPackets()-repaired, uint64(n*len(streams)))
			expect.Contains(t, harness.Run(t, "show", "links", "--lab", l.Name, "--node", from).OK(t), "active")
			expect.Contains(t, harness.Run(t, "ping", "--lab", l.Name, "--tree", "rbs", "--wait", "1m").OK(t), "3/3")
			expect.NoError(t, l.SetLink(from, to, true))
			awaitBackup(t, l, from, to, false)
		}
		repair("in", "p") // at the ingress, to a transit node
		if datapath == forward.Kernel {
			for _, node := range []string{"q", "b", "p"} {
				// The 600 wrapped packets stay in the kernel. Probes and BIER's first packets do not.
				if n := l.Counters(t, node).GetSocketPackets(); n > 200 {
					t.Errorf("%s left %d packets to user space", node, n)
				}
			}
		}
		for _, node := range []string{"in", "p", "a", "b", "q"} {
			l.Set(t, node, harness.Update("/mrh/schemes/scheme[name=rbs]/config/kernel-forwarder", `"off"`))
		}
		repair("p", "a") // in transit, and by cached decisions

		// A wrapped copy is not wrapped again, so nothing circles after a second failure.
		expect.NoError(t, l.SetLink("p", "a", false))
		expect.NoError(t, l.SetLink("b", "a", false))
		expect.Eventually(t, "p and b use their backups", func() bool {
			return linkState(t, l, "p", "a").GetBackup().GetActive() && linkState(t, l, "b", "a").GetBackup().GetActive()
		})
		before := l.Drops(t, "b")["link-down"]
		streams[0].Deliver(t, 20, "b")
		l.AwaitDrops(t, "b", "link-down", before+20)
		expect.Named(t, "copies that b wrapped", linkState(t, l, "b", "a").GetBackup().GetRepairedPackets(), 0)
	})
}

func TestAFlappingLinkGivesNoDuplicates(t *testing.T) {
	testenv.Long(t, "it waits for hold-downs")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, protectedRing+treePerScheme("egresses: [a, b, leaf]"))
		streams, stops := sendInEveryScheme(t, l)
		flowing := func() {
			t.Helper()
			for _, s := range streams {
				s.AwaitMore(t, 20, "a", "b", "leaf")
			}
		}
		for range 2 {
			for _, up := range []bool{false, true} {
				flowing()
				expect.NoError(t, l.SetLink("p", "a", up))
			}
		}
		awaitBackup(t, l, "p", "a", false)
		flowing()
		for i, s := range streams {
			stops[i]()
			for node, r := range s.Receivers {
				expect.Named(t, "duplicates at "+node, r.Tally().Duplicates, 0)
			}
		}
	})
}

// Link 900 is too high for rbs to fit the header budget, so the path through c takes the fallback scheme.
func TestASilentLinkIsRepairedByTheFallbackScheme(t *testing.T) {
	testenv.Long(t, "it waits for BFD")
	l := start(t, forward.Socket, `
fast-reroute: true
bfd: {interval: 100, multiplier: 3}
nodes: [in, out, c]
links: [{a: in, b: out}, {a: in, b: c}, {a: c, b: out, a-link: 900}]
`+bothFamilies("out"))
	stopRerouting(t, l)
	number := uint16(l.End(t, "in", "out").Number)
	expect.Eventually(t, "BFD is up", func() bool {
		return l.Get(t, "in", "/mrh/links").GetLinks().GetLink(number).GetBfd().GetState().GetSessionState().String() == "up"
	})
	expect.NoError(t, l.SilenceLink("in", "out"))
	expect.Eventually(t, "the backup is active", func() bool { return linkState(t, l, "in", "out").GetBackup().GetActive() })
	l.Stream(t, "in", group4).Deliver(t, 50, "out")
	expect.Named(t, "packets at c", schemeState(t, l.Clients["c"], "adaptive-simple").GetCounters().GetPackets(), 50)

	l.Set(t, "in", harness.Update("/mrh/node/fast-reroute/config/fallback-scheme", `"flexbits"`))
	expect.Contains(t, linkState(t, l, "in", "out").GetBackup().GetReason(), "scheme rbs: ", "budget of 64", "scheme flexbits: cannot follow an explicit path")
}

func TestEachLinkOfGeantIsRepaired(t *testing.T) {
	testenv.Long(t, "it starts 40 nodes")
	geant := expect.Value(topology.Load(testenv.Shared(t, "topologies/Geant2012.gml")))(t)
	var text strings.Builder
	text.WriteString("fast-reroute: true\ntrees: [{name: tv, ingress: NL, group: " + group4 + ", egresses: all}]\nnodes:\n")
	for _, n := range geant.Nodes {
		fmt.Fprintf(&text, "  - %q\n", n.Name)
	}
	text.WriteString("links:\n")
	for _, link := range geant.Links {
		fmt.Fprintf(&text, "  - {a: %q, b: %q, cost: %d}\n", link.A.Node, link.B.Node, link.Cost)
	}
	l := start(t, forward.Kernel, text.String())
	stopRerouting(t, l)
	egresses := l.Topology.AllEgresses("NL")
	s := l.Stream(t, "NL", group4)
	stop := harness.SendInBackground(t, s.Sender)
	s.AwaitMore(t, 1, egresses...)

	var repaired uint64
	for i, link := range l.Topology.Links {
		a, b := link.A.Node, link.B.Node
		isBridge := len(expect.Value(l.Topology.Network(i))(t).Domain().NIFT("NL")) < len(geant.Nodes)
		expect.Named(t, a+"-"+b+" lacks a backup", len(linkState(t, l, a, b).GetBackup().GetPath()) == 0, isBridge)
		if isBridge {
			continue
		}
		expect.NoError(t, l.SetLink(a, b, false))
		awaitBackup(t, l, a, b, true)
		s.AwaitMore(t, 10, egresses...)
		repaired += linkState(t, l, a, b).GetBackup().GetRepairedPackets() + linkState(t, l, b, a).GetBackup().GetRepairedPackets()
		// The next cut does not wait for the hold-down, as a link that is held down still carries backup paths.
		expect.NoError(t, l.SetLink(a, b, true))
		expect.Eventually(t, "the link is back", func() bool {
			return linkState(t, l, a, b).GetActiveInterface() != "" && linkState(t, l, a, b).GetNextHopMac() != "" && linkState(t, l, b, a).GetNextHopMac() != ""
		})
	}
	stop()
	expect.Named(t, "some copies were repaired", repaired > 0, true)
	for _, node := range egresses {
		expect.Named(t, "duplicates at "+node, s.Receivers[node].Tally().Duplicates, 0)
	}
	t.Logf("%d datagrams sent, %d at %s, %d copies repaired", s.Sent(), s.Receivers[egresses[0]].Tally().Distinct, egresses[0], repaired)
}
