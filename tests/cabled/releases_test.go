//go:build linux

package cabled_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/ops/ping"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// restartAs stops a node, and starts another binary in its place.
func restartAs(t *testing.T, n *testnet.Node, binary string) {
	t.Helper()
	n.Stop()
	n.Command[slices.Index(n.Command, "run")-1] = binary
	n.Start(t)
}

func TestAReleasedNodeSharesALANAndIsUpgradedWithoutLoss(t *testing.T) {
	t.Parallel()
	released, s := harness.ReleaseBinary(t, "2fa2cb6"), newKeptSites(t, 2)
	s.addGroups("egresses: all", s.routers...)
	for _, router := range []string{"a1", "b1"} {
		s.nodes[router].Stop()
		s.Machine(router).Run(t, "%s stop-forwarding", harness.Binary(t))
		restartAs(t, s.nodes[router], released)
	}
	s.apply(t)
	losslessRun(t, "side by side", listenerB, func(*testing.T) {}, s.stream)

	// The streams start while only the released nodes are on the LANs, so those are the active ones.
	setPorts := func(t *testing.T, state string) {
		for _, site := range []string{"a", "b"} {
			s.Machine(site).Run(t, "ip link set port2 %s", state)
		}
	}
	setPorts(t, "down")
	expect.Eventually(t, "they are alone", func() bool { return len(s.peersUp(t, "a1"))+len(s.peersUp(t, "b1")) == 0 })
	losslessRun(t, "upgraded", listenerB, func(t *testing.T) {
		setPorts(t, "up")
		s.awaitReady(t)
		for _, router := range []string{"a1", "b1"} {
			expect.Named(t, "the active router", s.awaitActive(t, router[:1], restartGroups[0]), router)
			restartAs(t, s.nodes[router], harness.Binary(t))
		}
	}, s.stream)
}

func TestPingSaysThatTheFirstReleaseProbesNoGroup(t *testing.T) {
	t.Parallel()
	n := testnet.New(t)
	node := n.Machine("a").StartNode(forward.Socket)
	request := ping.Request{Ingress: "a", Group: netip.MustParseAddr("239.1.1.1"), Count: 1}
	_, err := ping.Run(harness.Context(t), n.Clients, request)
	expect.Error(t, err, "no tree of this node matches")

	restartAs(t, node, harness.ReleaseBinary(t, "ff0ddf2"))
	expect.NoError(t, node.Client.WaitReady(harness.Context(t)))
	_, err = ping.Run(harness.Context(t), n.Clients, request)
	expect.Error(t, err, "its release probes only by --tree")
}
