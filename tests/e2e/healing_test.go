//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"maps"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

func TestTheNodesHealEveryScheme(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, square+treePerScheme("egresses: [near, far]"))
		streams, stops := sendInEveryScheme(t, l)
		flowing := func() {
			t.Helper()
			for _, s := range streams {
				s.AwaitMore(t, 50, "far")
			}
		}
		link := func(a, b, state string) { harness.Run(t, "lab", "link", "--name", l.Name, a, b, state).OK(t) }
		awaitStatus := func(want string) {
			t.Helper()
			expect.Eventually(t, "every tree is "+want, func() bool {
				trees := slices.Collect(maps.Values(l.Get(t, "in", "/mrh/trees").GetTrees().Tree))
				return !slices.ContainsFunc(trees, func(tree *gen.Mrh_Mrh_Trees_Tree) bool { return tree.GetState().GetStatus().String() != want })
			})
		}
		flowing()
		link("p", "far", "down")
		flowing()
		link("q", "far", "down")
		awaitStatus("degraded")
		expect.Contains(t, l.Get(t, "in", "/mrh/trees").GetTrees().GetTree("rbs").GetState().GetReason(), "far")
		link("p", "far", "up")
		awaitStatus("active")
		flowing()
		for i, s := range streams {
			stops[i]()
			s.Lossless(t, "near")
			expect.Named(t, "duplicates", s.Receivers["far"].Tally().Duplicates, 0)
		}
	})
}

func egressesOf(t *testing.T, l *harness.Lab, tree string) []string {
	t.Helper()
	return slices.Sorted(slices.Values(l.Get(t, "in", "/mrh/trees").GetTrees().GetTree(tree).GetState().GetEgresses()))
}

func awaitEgresses(t *testing.T, l *harness.Lab, tree string, want ...string) {
	t.Helper()
	expect.Eventually(t, fmt.Sprint("the egresses of ", tree, " are ", want), func() bool { return slices.Equal(egressesOf(t, l, tree), want) })
}

func TestDynamicTreesFollowJoins(t *testing.T) {
	testenv.Long(t, "it waits for protocol timers")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		t.Parallel() // most of the time goes to the leave timers
		l := start(t, datapath, square+treePerScheme("dynamic: true"))
		var joins []*traffic.Receiver
		for _, scheme := range schemes() {
			harness.SendInBackground(t, l.Sender(t, "in", groupOf(scheme)))
			joins = append(joins, l.Join(t, "far-host", groupOf(scheme), anySource))
		}
		for i, r := range joins {
			if !r.Await(harness.Context(t), 50) {
				t.Fatalf("%s does not reach the host that joined", schemes()[i])
			}
			r.Close()
		}
		expect.Named(t, "packets toward near", linkState(t, l, "in", "near").GetCounters().GetPackets(), 0)
		for _, scheme := range schemes() {
			awaitEgresses(t, l, scheme)
		}
		sent := linkState(t, l, "in", "p").GetCounters().GetPackets()
		time.Sleep(harness.StrayWait)
		expect.Named(t, "packets toward far after the leave", linkState(t, l, "in", "p").GetCounters().GetPackets(), sent)
	})
}

func TestIperfOnlyHasToJoin(t *testing.T) {
	testenv.Long(t, "it waits for protocol timers")
	iperf := testenv.Tool(t, "iperf")
	l := start(t, forward.Auto, square+`trees: [{name: tv, ingress: in, group: `+group4+`, dynamic: true}]`)
	var report bytes.Buffer
	server := exec.Command(iperf, "-s", "-u", "-B", group4, "-i", "1", "-y", "C", "-t", "120")
	server.Stdout = &report
	process, err := l.HostOf("far").Namespace.Start(server)
	expect.NoError(t, err)
	defer process.Kill()
	awaitEgresses(t, l, "tv", "far")
	inLab(t, l, "in-host", iperf, "-c", group4, "-u", "-T", "8", "-b", "200pps", "-t", "2")
	process.Stop()
	expect.Contains(t, report.String(), l.HostOf("in").IPv4.String())
	awaitEgresses(t, l, "tv")
}

func TestOneTreeOrPluginHoldsUpNoRepair(t *testing.T) {
	testenv.Long(t, "it waits for processes to restart")
	// The link-numbers form cannot name the detour's link 40. rbs uses the cache, which the repair must not empty.
	network := strings.Replace(square, "{a: q, b: far, cost: 2}", "{a: q, a-link: 40, b: far, cost: 2}", 1)
	l := start(t, forward.Auto, network+"schemes: [{name: adaptive, options: {form: link-numbers}}, {name: rbs, kernel-forwarder: off}]\n"+treePerScheme("egresses: [near, far]"))
	tree := func(name string) *gen.Mrh_Mrh_Trees_Tree_State {
		return l.Get(t, "in", "/mrh/trees").GetTrees().GetTree(name).GetState()
	}
	l.Stream(t, "in", groupOf("rbs")).Deliver(t, 10, "near", "far")
	decisions := schemeState(t, l.Clients["far"], "rbs").GetCounters().GetDecisions()
	stopped := schemeState(t, l.Clients["p"], "linkno")
	suspend(t, int(stopped.GetPid()))

	expect.NoError(t, l.SetLink("p", "far", false))
	expect.Eventually(t, "the tree is degraded", func() bool { return tree("adaptive").GetStatus().String() == "degraded" })
	expect.Contains(t, tree("adaptive").GetReason(), "link 40")
	l.Stream(t, "in", groupOf("adaptive")).Deliver(t, 10, "near")
	l.Stream(t, "in", groupOf("rbs")).Deliver(t, 10, "near", "far")
	expect.Eventually(t, "p has its new NIFT", func() bool {
		return l.Get(t, "p", "/mrh/nift").GetNift().GetEntry(3).GetState().GetNextHopAddress() == l.Node("in").Address.String()
	})
	expect.Named(t, "restarts of a plugin that nothing needed", schemeState(t, l.Clients["p"], "linkno").GetRestarts(), 0)
	expect.Named(t, "decisions of a scheme without a NIFT", schemeState(t, l.Clients["far"], "rbs").GetCounters().GetDecisions(), decisions)

	// apply leaves the repair alone, and keeps the settings that a topology file cannot express.
	l.Set(t, "in", harness.Update("/mrh/node/config/core-mtu", "4000"),
		harness.Update("/mrh/interfaces/interface[name=cust0]/membership/static-joins/static-join[group=239.7.7.7]/config/group", `"239.7.7.7"`))
	expect.Eventually(t, "applying would change nothing", func() bool {
		return !strings.Contains(harness.Run(t, "apply", l.Topology.Name, "--lab", l.Name, "--dry-run").OK(t), "would change")
	})

	expect.NoError(t, l.SetLink("p", "far", true))
	expect.Eventually(t, "the tree is active", func() bool { return tree("adaptive").GetStatus().String() == "active" })
	l.Stream(t, "in", groupOf("adaptive")).Deliver(t, 10, "near", "far")
}

func TestASilentNeighborCountsAsAFailure(t *testing.T) {
	testenv.Long(t, "it waits for protocol timers")
	l := start(t, forward.Auto, square+bothFamilies("far"))
	blackHole(t, l, "p", "far")
	// The kernel would take half a minute to mark its neighbor entry stale.
	end := l.End(t, "p", "far")
	expect.NoError(t, end.Namespace.Device(end.Device, func(link netlink.Link) error {
		return netlink.NeighDel(&netlink.Neigh{LinkIndex: link.Attrs().Index, IP: end.Routes[0].Via.AsSlice()})
	}))
	s := l.Stream(t, "in", group4)
	harness.SendInBackground(t, s.Sender)
	s.AwaitMore(t, 50, "far")
	// far may be the first to notice.
	expect.Eventually(t, "the link is down at p", func() bool { return linkState(t, l, "p", "far").GetOperStatus().String() == "down" })
}
