package controller

import (
	"errors"
	"strings"
	"testing"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

const lan = "/mrh/interfaces/interface[name=lan]"

func TestApplySendsOneSetForEachNodeThatDiffers(t *testing.T) {
	f := newFakeNetwork(t, triangle)
	dryRun := expect.Value(Apply(t.Context(), f.topology, f.nodes, true))(t)
	expect.Equal(t, f.takeSets(), 0)
	expect.Equal(t, f.apply()["a"], dryRun[0].Value)
	expect.Equal(t, f.takeSets(), 3)
	f.expectConfigured()
	expect.Equal(t, len(f.apply()), 0)
	expect.Equal(t, f.takeSets(), 0)
}

func TestApplyUndoesChangesToOwnedPaths(t *testing.T) {
	f := newFakeNetwork(t, triangle)
	f.apply()
	f.update("a", "/mrh/trees/tree[name=tv]/config", `{"group":"239.9.9.9","scheme":"rbs"}`)
	f.update("b", "/mrh/interfaces/interface[name=x]/config", `{"role":"core","may-be-absent":true}`)
	f.takeSets()
	expect.Equal(t, f.apply(), map[string][]Difference{"a": {
		{"/mrh/trees/tree[name=tv]/config/group", `"239.9.9.9"`, `"239.1.1.1"`},
		{"/mrh/trees/tree[name=tv]/config/scheme", `"rbs"`, ""},
	}, "b": {
		{"/mrh/interfaces/interface[name=x]", `{"mrh:name":"x","mrh:config":{"name":"x","role":"core","may-be-absent":true}}`, ""},
	}})
	expect.Equal(t, f.takeSets(), 2)
	f.expectConfigured()
}

func TestApplyKeepsWhatItDoesNotOwn(t *testing.T) {
	f := newFakeNetwork(t, triangle)
	f.apply()
	f.update("a", "/mrh/node/config", `{"cache-size":7,"core-mtu":1400}`)
	f.update("a", lan, `{"config":{"may-be-absent":true},"membership":{"config":{"query-interval":9},"static-joins":{"static-join":[{"group":"239.2.2.2"}]}}}`)
	before := f.config("a", "/")
	expect.Equal(t, len(f.apply()), 0)

	f.update("a", lan+"/membership/config/enabled", "false")
	expect.Equal(t, len(f.apply()["a"]), 1)
	expect.Equal(t, f.config("a", "/"), before)
}

func TestApplyResetsAnInterfaceWhoseRoleChanges(t *testing.T) {
	f := newFakeNetwork(t, triangle)
	f.apply()
	f.update("a", lan+"/membership/static-joins/static-join[group=239.2.2.2]/config/group", `"239.2.2.2"`)
	f.topology = parse(t, strings.NewReplacer("a, customer-interfaces: [lan]", "a, customer-interfaces: [to-b]", "a-interface: to-b", "a-interface: lan").Replace(triangle))
	var paths []string
	for _, d := range f.apply()["a"] {
		if below, ok := strings.CutPrefix(d.Path, lan); ok {
			paths = append(paths, below)
		}
	}
	expect.Equal(t, paths, []string{"/config/role", "/membership/config/enabled", "/membership/static-joins/static-join[group=239.2.2.2]"})
	f.expectConfigured()
}

func TestApplyMovesBetweenTopologies(t *testing.T) {
	f := newFakeNetwork(t, everyKey)
	for _, text := range []string{everyKey, strings.ReplaceAll(triangle, "[lan]", "[lan], may-be-absent: false"), withIGP(everyKey), everyKey} {
		f.topology = parse(t, text)
		f.apply()
		f.expectConfigured()
	}
}

func TestApplyNamesAFailedNodeAndConfiguresTheOthers(t *testing.T) {
	f := newFakeNetwork(t, triangle)
	f.nodes["b"].unreachable = true
	results := expect.Value(Apply(t.Context(), f.topology, f.nodes, false))(t)
	expect.Error(t, fleet.Failures(results), `node "b": unreachable`)
	expect.Equal(t, f.takeSets(), 2)
}

func TestApplyRefusesOtherNodesThanTheTopologys(t *testing.T) {
	f := newFakeNetwork(t, triangle)
	f.nodes["d"] = f.nodes["c"]
	_, err := Apply(t.Context(), f.topology, f.nodes, false)
	expect.Error(t, err, "lacks some of the running nodes")
	delete(f.nodes, "c")
	_, err = Apply(t.Context(), f.topology, f.nodes, false)
	expect.Error(t, err, `no running node "c"`)
	expect.Equal(t, f.takeSets(), 0)
}

func TestApplyKeepsAnEarlierControllersWorkUntilTheNodesHaveHeardEachOther(t *testing.T) {
	f := newFakeNetwork(t, triangle)
	f.apply()
	f.runEarlierRelease()
	expect.Equal(t, f.apply(), map[string][]Difference{})
	kept := func(why string) {
		t.Helper()
		expect.Contains(t, expect.Value(NewPlan(t.Context(), f.topology, f.nodes))(t).Warnings[0], why)
		expect.Value(Apply(t.Context(), f.topology, f.nodes, false))(t)
		expect.Named(t, why, []string{f.config("a", tvEgresses), f.config("a", linkFromAToB)}, []string{`["b","c"]`, "false"})
	}
	f.nodes["a"].older, f.nodes["b"].older = false, false
	kept(`"c" is of an earlier release`)
	expect.Equal(t, f.config("a", "/mrh/nift"), "")
	expect.Contains(t, f.config("c", "/mrh/nift"), "next-hop")
	f.nodes["c"].older = false
	kept(`"a" has not heard "b"`)
	f.hear()
	f.nodes["a"].state.Mrh.Learned.Nodes.Node["fd00:6d72::3"].State.JoinedGroups = nil
	kept(`"a" has not heard "c"`)
	f.hear()
	f.nodes["c"].unreachable = true
	kept(`"c" does not answer`)
	f.nodes["c"].unreachable = false
	f.apply()
	f.expectConfigured()
}

func TestApplyKeepsAStoredRepairOnlyWhileItsLinkIsDown(t *testing.T) {
	f := newFakeNetwork(t, triangle)
	f.apply()
	f.runEarlierRelease()
	f.setStatus(f.topology.Links[0].A, gen.Mrh_OperStatus_up)
	f.topology = parse(t, strings.Replace(triangle, "[c], dynamic: true", "[c]", 1))
	f.apply()
	f.expectConfigured()
}

func TestApplyRenumbersNoRunningNode(t *testing.T) {
	f := newFakeNetwork(t, triangle)
	f.apply()
	own := func() (numbers []string) {
		for _, name := range []string{"a", "b", "c"} {
			numbers = append(numbers, f.config(name, "/mrh/node"), f.config(name, "/mrh/links/link[number=1]"), f.config(name, "/mrh/links/link[number=2]"),
				f.config("a", "/mrh/domain/nodes/node[name="+name+"]/config"), f.config("a", "/mrh/domain/nodes/node[name="+name+"]/links/link[number=1]"))
		}
		return numbers
	}
	before := own()
	f.topology = parse(t, strings.NewReplacer("nodes:", "nodes:\n  - {name: d}", "links:", "links:\n  - {a: d, b: c}").Replace(triangle))
	f.nodes["d"], f.nodes["c"].unreachable = &fakeNode{changed: make(chan struct{})}, true
	expect.Error(t, fleet.Failures(expect.Value(Apply(t.Context(), f.topology, f.nodes, false))(t)), `node "c": unreachable`)
	expect.Equal(t, own(), before)
	expect.Equal(t, f.config("d", "/mrh/node/config/index"), "4")

	f.nodes["c"].unreachable = false
	expect.Named(t, "nodes that a second apply changes", len(f.apply()), 1)
	expect.Equal(t, own(), before)
	f.expectConfigured()
}

func TestATreeStaysUntilItsReplacementIsAccepted(t *testing.T) {
	f := newFakeNetwork(t, triangle)
	f.apply()
	before := f.config("a", "/")
	f.topology = parse(t, strings.Replace(triangle, "tv, ingress: a", "tv, ingress: b", 1))
	for _, b := range []*fakeNode{{refuse: func(*config.Config) error { return errors.New("refused") }}, {unreachable: true}} {
		f.nodes["b"].refuse, f.nodes["b"].unreachable = b.refuse, b.unreachable
		expect.Error(t, fleet.Failures(expect.Value(Apply(t.Context(), f.topology, f.nodes, false))(t)), `node "a": left unchanged with its trees, since "b"`)
		expect.Equal(t, f.config("a", "/"), before)
	}
	f.nodes["b"].unreachable = false
	f.apply()
	f.expectConfigured()
}
