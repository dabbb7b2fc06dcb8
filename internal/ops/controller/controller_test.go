package controller

import (
	"context"
	"maps"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
)

const triangle = `
nodes:
  - {name: a, customer-interfaces: [lan]}
  - {name: b, customer-interfaces: [lan]}
  - {name: c, customer-interfaces: [lan]}
links:
  - {a: a, b: b, a-interface: to-b}
  - {a: b, b: c}
  - {a: c, b: a}
trees:
  - {name: radio, ingress: a, group: 232.1.1.1, source: 192.0.2.1, dynamic: true}
  - {name: tv, ingress: a, group: 239.1.1.1, egresses: [c], dynamic: true}
`

const (
	tvEgresses   = "/mrh/trees/tree[name=tv]/config/egresses"
	linkFromAToB = "/mrh/domain/nodes/node[name=a]/links/link[number=1]/config/enabled"
)

// onTriangle runs a test on three configured nodes, with a simulated clock.
func onTriangle(t *testing.T, test func(*fakeNetwork)) {
	synctest.Test(t, func(t *testing.T) {
		f := newFakeNetwork(t, triangle)
		f.apply()
		f.takeSets()
		test(f)
	})
}

// startController returns once the controller is idle.
func (f *fakeNetwork) startController() (log *strings.Builder) {
	ctx, cancel := context.WithCancel(f.Context())
	log, done := new(strings.Builder), make(chan struct{})
	go func() {
		defer close(done)
		if err := Run(ctx, Inventory[*fakeNode]{f.topology, maps.Clone(f.nodes)}, nil, hclog.New(&hclog.LoggerOptions{Output: log}), func() {}); err != nil {
			f.Error(err)
		}
	}()
	f.Cleanup(func() { cancel(); <-done })
	synctest.Wait()
	return log
}

// awaitRetry advances the simulated clock past the controller's next retry.
func awaitRetry() {
	<-time.After(maxRetryInterval)
	synctest.Wait()
}

// restart breaks a node's connection, and changes the node meanwhile.
func (f *fakeNetwork) restart(node string, change func(*fakeNode)) {
	n := f.nodes[node]
	n.change(func() { n.unreachable = true })
	synctest.Wait()
	n.change(func() { change(n); n.unreachable = false })
	awaitRetry()
}

// runEarlierRelease makes the nodes older, with what their controller stores when the link from a to b is down and b has joined tv.
func (f *fakeNetwork) runEarlierRelease() {
	for _, n := range f.nodes {
		n.older = true
	}
	f.setStatus(f.topology.Links[0].A, gen.Mrh_OperStatus_down)
	f.update("a", linkFromAToB, "false")
	f.apply()
	f.update("a", tvEgresses, `["b","c"]`)
	f.takeSets()
}

func TestAHealthyNetworkGetsNoSet(t *testing.T) {
	onTriangle(t, func(f *fakeNetwork) {
		f.hear()
		f.startController()
		awaitRetry()
		expect.Equal(f, f.takeSets(), 0)
	})
}

func TestAnEmptyNodeGetsTheNumbersThatTheOthersKnowItBy(t *testing.T) {
	onTriangle(t, func(f *fakeNetwork) {
		before := f.config("a", "/")
		first := "  - {name: a, customer-interfaces: [lan]}\n"
		f.topology = parse(f.T, strings.NewReplacer(first, "", "links:", first+"links:").Replace(triangle))
		f.startController()
		f.restart("a", func(n *fakeNode) { n.config = nil })
		expect.Equal(f, f.config("a", "/"), before)
	})
}

func TestTheControllerUndoesNoApplyOfAnotherFile(t *testing.T) {
	onTriangle(t, func(f *fakeNetwork) {
		log := f.startController()
		f.topology = parse(f.T, strings.NewReplacer("to-b}", "to-b, cost: 5}", "egresses: [c], dynamic: true", "egresses: [b]").Replace(triangle))
		f.apply()
		f.hear()
		awaitRetry()
		f.expectConfigured()
		f.restart("a", func(n *fakeNode) { n.config = nil })
		expect.Equal(f, f.config("a", "/"), "")
		expect.Equal(f, strings.Count(log.String(), "run apply"), 1)
	})
}

func TestTheControllerMovesAnUpgradedNetworkOver(t *testing.T) {
	onTriangle(t, func(f *fakeNetwork) {
		f.runEarlierRelease()
		// The first release stored no egress mode, and no domain on a node without trees.
		expect.NoError(f, f.nodes["a"].Set(f.Context(), gnmiclient.Delete("/mrh/trees/tree/config/egress-mode"), gnmiclient.Delete("/mrh/trees/tree/config/fixed-egresses")))
		expect.NoError(f, f.nodes["b"].Set(f.Context(), gnmiclient.Delete("/mrh/domain")))
		log := f.startController()
		f.restart("c", func(*fakeNode) {})
		expect.Named(f, "warnings", strings.Count(log.String(), "upgrade the node"), 3)
		for name := range f.nodes {
			f.restart(name, func(n *fakeNode) { n.older = false })
			expect.Named(f, "the NIFT of "+name, f.config(name, "/mrh/nift"), "")
		}
		expect.Named(f, "until the nodes have heard each other", []string{f.config("a", tvEgresses), f.config("a", linkFromAToB)}, []string{`["b","c"]`, "false"})
		f.hear()
		awaitRetry()
		f.expectConfigured()

		f.update("a", linkFromAToB, "false")
		f.restart("a", func(*fakeNode) {})
		expect.Named(f, "what an operator sets afterwards", f.config("a", linkFromAToB), "false")
	})
}

func TestADrainOutlivesApply(t *testing.T) {
	f := newFakeNetwork(t, triangle)
	f.apply()
	expect.NoError(t, Drain(t.Context(), f.nodes, "b", "a", true))
	f.apply()
	for _, node := range []string{"a", "b"} {
		expect.Equal(t, f.config(node, "/mrh/links/link[number=1]/config/drained"), "true")
	}
	expect.NoError(t, Drain(t.Context(), f.nodes, "a", "b", false))
	f.expectConfigured()
	expect.Error(t, Drain(t.Context(), f.nodes, "a", "a", true), "no link")
	expect.Error(t, Drain(t.Context(), f.nodes, "a", "x", true), `no router "x"`)
}
