//go:build linux

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

func TestApply(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	l := start(t, forward.Auto, square+bothFamilies("far"))
	apply := func(file string, flags ...string) harness.Result {
		return harness.Run(t, append([]string{"apply", file, "--lab", l.Name}, flags...)...)
	}
	const others = "near: unchanged\np: unchanged\nq: unchanged\n"
	expect.Named(t, "applying the same file", apply(l.Topology.Name).OK(t), "far: unchanged\nin: unchanged\n"+others)
	expect.Named(t, "Sets at p", strings.Count(l.Log(t, "p"), "gnmi: set"), 1)

	moved := harness.File(t, "moved.yaml", square+strings.Replace(bothFamilies("far"), "[far]", "[near]", 1))
	expect.Named(t, "a dry run", apply(moved, "--dry-run").OK(t), `far: unchanged
in: would change
  - /mrh/trees/tree[name=v4]/config/egresses ["far"]
  + /mrh/trees/tree[name=v4]/config/egresses ["near"]
`+others)
	s := l.Stream(t, "in", group4)
	s.Deliver(t, 10, "far")

	l.Process("p").Stop()
	l.Process("q").Stop()
	result := apply(moved)
	expect.Named(t, "exit status", result.Code, 1)
	expect.Contains(t, result.Stdout, "in: changed", "p: failed", "q: failed")
	expect.Contains(t, result.Stderr, `node "p": `, `node "q": `)
	s.Deliver(t, 10, "near")
}

// withTargets returns the nodes of a topology. Each is given as its name, or as NAME=NODE if the lab calls it NODE.
func withTargets(l *harness.Lab, names ...string) string {
	text := "nodes:\n"
	for _, given := range names {
		name, inLab, renamed := strings.Cut(given, "=")
		if !renamed {
			inLab = name
		}
		text += fmt.Sprintf("  - {name: %s, gnmi: %q}\n", name, l.Targets()[inLab])
	}
	return text
}

func TestARenamedEgressLosesNothing(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		rest := func(name string) string {
			return fmt.Sprintf(`links: [{a: in, b: p}, {a: p, b: %s}]
trees:
  - {name: fixed, ingress: in, group: %q, egresses: [%[1]s]}
  - {name: tv, ingress: in, group: %[3]q, scheme: rbs, dynamic: true}
  - {name: range, ingress: in, group: 239.7.0.0/16, dynamic: true}
`, name, group6, group4)
		}
		l := start(t, datapath, "nodes: [in, p, out]\n"+rest("out"))
		var streams []*harness.Stream
		var stops []func() int
		for _, group := range []string{group6, group4, "239.7.7.7"} {
			s := l.Stream(t, "in", group)
			awaitJoin(t, l, "out", group)
			streams, stops = append(streams, s), append(stops, harness.SendInBackground(t, s.Sender))
		}
		for _, name := range []string{"a", "z", "out"} { // the ingress is configured after it, or before
			harness.Run(t, "apply", harness.File(t, "renamed.yaml", withTargets(l, name+"=out", "in", "p")+rest(name))).OK(t)
			awaitEgresses(t, l, "fixed", name)
			streams[0].AwaitMore(t, 100, "out")
		}
		for i, s := range streams {
			stops[i]()
			s.Lossless(t, "out")
		}
	})
}

func TestInsertingANodeDisturbsNoStreamThoughARouterIsOutOfReach(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	trees := treePerScheme("egresses: [out]")
	l := start(t, forward.Auto, "nodes: [in, p, out, new]\nlinks: [{a: in, b: p}, {a: p, b: out}, {a: in, b: new}]")
	before := withTargets(l, "in", "p", "out") + "links: [{a: in, b: p}, {a: p, b: out}]\n" + trees
	harness.Run(t, "apply", harness.File(t, "before.yaml", before)).OK(t)
	l.Set(t, "new", gnmiclient.Delete("/mrh"))
	streams, stops := sendInEveryScheme(t, l)

	after := withTargets(l, "in", "new", "p", "out") + "links: [{a: in, b: new}, {a: in, b: p}, {a: p, b: out}]\n" + trees
	result := harness.Run(t, "apply", harness.File(t, "cut-off.yaml", strings.Replace(after, l.Targets()["p"], l.Targets()["p"]+".gone", 1)))
	expect.Contains(t, result.Stdout, "in: changed", "new: changed", "out: changed", "p: failed")
	streams[0].AwaitMore(t, 100, "out")
	file := harness.File(t, "after.yaml", after)
	expect.Contains(t, harness.Run(t, "ping", "--topology", file, "--tree", "rbs", "--wait", "1m").OK(t), "out")
	expect.Equal(t, harness.Run(t, "apply", file).OK(t), "in: unchanged\nnew: unchanged\nout: unchanged\np: changed\n")
	for i, s := range streams {
		stops[i]()
		s.Lossless(t, "out")
	}
}

func TestApplyChecksEverythingBeforeAnySet(t *testing.T) {
	l := start(t, forward.Auto, pair+"trees: [{name: tv, ingress: all, group: "+group4+", egresses: all}]")
	for cause, trees := range map[string]string{
		"flexbits follows shortest paths": "{name: a, ingress: in, group: 239.1.1.2, dynamic: true}, {name: b, ingress: in, group: 239.1.1.3, dynamic: true, disjoint-from: a}",
		`unknown scheme "rsb"`:            "{name: a, ingress: in, group: 239.1.1.2, egresses: [out], scheme: rsb}",
	} {
		file := harness.File(t, "bad.yaml", pair+"trees: ["+trees+"]")
		fails(t, harness.Run(t, "apply", file, "--lab", l.Name, "--dry-run"), 1, cause)
		fails(t, harness.Run(t, "apply", file, "--lab", l.Name), 1, cause)
	}
	expect.Equal(t, harness.Run(t, "apply", l.Topology.Name, "--lab", l.Name).OK(t), "in: unchanged\nout: unchanged\n")

	// A plugin that only the nodes have is left to them.
	theirs := harness.File(t, "theirs.yaml", pair+"schemes: [{name: x}]\ntrees: [{name: a, ingress: in, group: 239.1.1.2, egresses: [out], scheme: x}]")
	result := harness.Run(t, "apply", theirs, "--lab", l.Name)
	expect.Contains(t, result.Stderr, "the scheme x is not installed here")
	l.Stream(t, "out", group4).Deliver(t, 10, "in")

	absent := "nodes: [in, {name: out, customer-interfaces: [cust0, {name: later, may-be-absent: %t}]}]\nlinks: [{a: in, b: out}]"
	expect.Contains(t, harness.Run(t, "apply", harness.File(t, "absent.yaml", fmt.Sprintf(absent, false)), "--lab", l.Name).Stderr, "set may-be-absent")
	harness.Run(t, "apply", harness.File(t, "absent.yaml", fmt.Sprintf(absent, true)), "--lab", l.Name).OK(t)
}
