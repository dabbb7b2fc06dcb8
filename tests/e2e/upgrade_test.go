//go:build linux

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

const lastRelease = "2fa2cb6"

func TestARollingUpgradeLosesNothing(t *testing.T) {
	testenv.Long(t, "it builds a release, and restarts every node")
	testenv.Root(t)
	const inRange, joinedLate, overTheCut = "239.7.7.7", "239.1.1.2", "239.1.1.3"
	released, launcher := harness.ReleaseBinary(t, lastRelease), filepath.Join(harness.Dir(t), "launch")
	install := func(binary string) {
		expect.NoError(t, os.WriteFile(launcher, fmt.Appendf(nil, "#!/bin/sh\nexec %s \"$@\" --keep-forwarding\n", binary), 0o755))
	}
	install(released)
	// The steady streams go through q. Only the tree named cut crosses the link that will fail.
	network := strings.NewReplacer(", cost: 2", "", "{a: p, b: far}", "{a: p, b: far, cost: 2}").Replace(square)
	l := harness.StartLab(t, harness.File(t, "lab.yaml", network+fmt.Sprintf(`trees:
  - {name: fixed, ingress: in, group: %q, egresses: [near, far]}
  - {name: tv, ingress: in, group: %q, scheme: rbs, dynamic: true}
  - {name: range, ingress: in, group: 239.7.0.0/16, dynamic: true}
  - {name: late, ingress: in, group: %q, dynamic: true}
  - {name: cut, ingress: in, group: %q, scheme: rbs, egresses: [far], paths: [[in, p, far]]}
`, group6, group4, joinedLate, overTheCut)), lab.Options{Datapath: forward.Kernel, Executable: launcher})
	old := runControllerOf(t, released, l, l.Topology.Name, "--lab", l.Name)

	var streams []*harness.Stream
	for _, group := range []string{group6, group4, inRange} {
		streams = append(streams, l.Stream(t, "in", group))
	}
	awaitEgresses(t, l, "tv", "far", "near")
	awaitAnyMember(t, l, "near", inRange)
	awaitAnyMember(t, l, "far", inRange)
	cut := l.Stream(t, "in", overTheCut)
	awaitAnyMember(t, l, "far", overTheCut)
	awaitAnyMember(t, l, "far", group6)
	awaitAnyMember(t, l, "near", group6)
	time.Sleep(harness.StrayWait) // the released controller does not show when it has heard of a join
	var stops []func() int
	for _, s := range streams {
		stops = append(stops, harness.SendInBackground(t, s.Sender))
	}
	flowing := func() {
		t.Helper()
		for _, s := range streams {
			s.AwaitMore(t, 100, "near", "far")
		}
	}
	upgrade := func(nodes ...string) {
		t.Helper()
		for _, node := range nodes {
			flowing()
			l.Process(node).Stop()
			expect.NoError(t, l.StartNode(harness.Context(t), node))
		}
		flowing()
	}
	stored := func(node, path string) string {
		return expect.Value(l.Clients[node].GetConfig(t.Context(), path))(t).Child("mrh").String()
	}
	// followed checks that the released controller stores a join and a cut, and takes them back.
	followed := func(joiner string) {
		t.Helper()
		late := l.Join(t, joiner+"-host", joinedLate, anySource)
		expect.Eventually(t, "the join is stored", func() bool {
			return strings.Contains(stored("in", "/mrh/trees/tree[name=late]/config/egresses"), joiner)
		})
		// A new node may have heard of the join itself a moment before the Set, and still be encoding that tree.
		expect.Eventually(t, "the tree has the join", func() bool {
			return slices.Contains(l.Get(t, "in", "/mrh/trees").GetTrees().GetTree("late").GetState().GetEgresses(), joiner)
		})
		expect.NoError(t, l.Sender(t, "in", joinedLate).Send(t.Context(), 10, 0))
		expect.Named(t, "the join is served", late.Await(harness.Context(t), 10), true)
		for _, up := range []bool{false, true} {
			expect.NoError(t, l.SetLink("p", "far", up))
			expect.Eventually(t, fmt.Sprint("the link is stored as enabled: ", up), func() bool {
				return l.Get(t, "in", "/mrh/domain").GetDomain().GetNodes().GetNode("p").GetLinks().GetLink(2).GetConfig().GetEnabled() == up
			})
			cut.Deliver(t, 10, "far")
		}
	}

	install(harness.Binary(t))
	upgrade("far", "q")
	followed("far")
	expect.Contains(t, harness.Run(t, "ping", "--lab", l.Name, "--tree", "tv").OK(t), "far", "near")
	expect.Contains(t, harness.Run(t, "show", "nift", "--lab", l.Name, "--node", "in").OK(t), "static")
	fails(t, harness.Run(t, "show", "nodes", "--lab", l.Name, "--node", "in"), 1, "release does not have this table")
	upgrade("in", "p", "near")
	followed("near")

	old.Stop()
	flowing()
	c := runController(t, l, l.Topology.Name, "--lab", l.Name)
	var left harness.Result
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("left to do: %s%s\nthe controller: %s", left.Stdout, left.Stderr, expect.File(t, c.log))
		}
	})
	expect.Eventually(t, "nothing of the released controller's is left", func() bool {
		left = harness.Run(t, "apply", l.Topology.Name, "--lab", l.Name, "--dry-run")
		return !strings.Contains(left.OK(t), "would change") && left.Stderr == ""
	})
	c.Stop()
	for _, n := range l.Nodes {
		expect.Named(t, "the stored NIFT of "+n.Name, strings.Contains(stored(n.Name, "/mrh"), `"nift"`), false)
	}
	expect.Named(t, "stored egresses", l.Get(t, "in", "/mrh/trees").GetTrees().GetTree("tv").GetConfig().GetEgresses(), nil)
	flowing()
	harness.Run(t, "drain", "q", "far", "--lab", l.Name).OK(t)
	awaitWayToFar(t, l, "p")
	flowing()
	for i, s := range streams {
		stops[i]()
		s.Lossless(t, "near", "far")
	}
}

func TestTheReleasedToolsWorkWithNewNodes(t *testing.T) {
	testenv.Long(t, "it builds a release")
	l := start(t, forward.Auto, square+bothFamilies("near, far"))
	released := harness.ReleaseBinary(t, lastRelease)
	run := func(args ...string) string {
		t.Helper()
		return harness.Wait(t, exec.Command(released, append(args, "--lab", l.Name)...)).OK(t)
	}
	for topic, text := range map[string]string{"links": "near", "nift": "far", "trees": "active", "schemes": "running", "drops": "REASON"} {
		expect.Contains(t, run("show", topic, "--node", "in"), text)
	}
	expect.Contains(t, run("ping", "--tree", "v4", "--wait", "1m"), "far", "near")
	s := l.Stream(t, "in", group4)
	stop := harness.SendInBackground(t, s.Sender)
	expect.Contains(t, run("apply", l.Topology.Name), "in: changed") // it stores a NIFT
	s.AwaitMore(t, 50, "far")
	expect.Contains(t, harness.Run(t, "apply", l.Topology.Name, "--lab", l.Name).OK(t), "in: changed")
	s.AwaitMore(t, 50, "far")
	stop()
	s.Lossless(t, "near", "far")
}
