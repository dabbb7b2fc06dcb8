//go:build linux

package cabled_test

import (
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// The planes a1-b1 and a2-b2 meet only on the LANs. With -v this logs how long each takeover took.
func TestTheOtherPlaneTakesOverWhenAnEgressLosesItsLAN(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		m := newMesh(t, "a1-b1 a2-b2")
		for _, router := range m.routers {
			m.nodes[router] = m.Machine(router).StartNode(datapath)
		}
		m.apply(t, `trees:
- {name: one, ingress: all, group: 239.1.1.1, dynamic: true}
- {name: range, ingress: all, group: 239.2.0.0/16, scheme: rbs, dynamic: true}`)
		s := &sites{Network: m.Network, routers: m.routers, nodes: m.nodes}
		for _, group := range []string{"239.1.1.1", "239.2.2.2"} {
			s.awaitReady(t)
			stream := s.stream(t, group)
			s.awaitMembers(t, "b", group)
			stop := harness.SendInBackground(t, stream.Sender)
			for range 2 { // there and back
				awaitSteady(t, stream)
				port := m.End(switchPort(s.awaitActive(t, "b", group)))
				duplicates := stream.Receivers[listenerB].Tally().Duplicates
				expect.NoError(t, port.Namespace.Down(port.Device))
				awaitSteady(t, stream)
				expect.NoError(t, port.Namespace.Up(port.Device))
				s.awaitReady(t)
				s.awaitMembers(t, "b", group)
				awaitSteady(t, stream)
				expect.Named(t, "duplicates", stream.Receivers[listenerB].Tally().Duplicates, duplicates)
			}
			stop()
			t.Logf("%s: the longest gap was %s", group, stream.Receivers[listenerB].Tally().LongestGap)
		}
	})
}

func TestBothRoutersOfASenderForwardWhereEachReachesOtherListeners(t *testing.T) {
	t.Parallel()
	const group, listenerC = "239.2.2.2", "c-listener:eth0"
	m := newMesh(t, "a1-b1 a2-c1")
	for _, router := range m.routers {
		m.nodes[router] = m.Machine(router).StartNode(forward.Kernel)
	}
	m.apply(t, "trees: [{name: range, ingress: all, group: 239.2.0.0/16, dynamic: true}]")
	stream := m.Stream(t, group, "a-sender:eth0", listenerB, listenerC)
	harness.SendInBackground(t, stream.Sender)
	stream.AwaitMore(t, 500, listenerB, listenerC)
	for name, r := range stream.Receivers {
		expect.Named(t, "duplicates at "+name, r.Tally().Duplicates, 0)
	}
}

// A router that has restarted while a node is cut off lacks that node's joins, and so ranks low.
func TestARouterThatIsCutOffGivesUpAFlowOnceItHasAListener(t *testing.T) {
	t.Parallel()
	const group = "239.2.2.2"
	m := newMesh(t, "a1-b1 a2-b1")
	for _, router := range m.routers {
		m.nodes[router] = m.Machine(router).StartNode(forward.Kernel)
	}
	m.apply(t, "trees: [{name: range, ingress: all, group: 239.2.0.0/16, dynamic: true}]")
	m.awaitHeard(t, "a2", "a1", "b1")
	m.nodes["a1"].Stop()
	m.nodes["b1"].Stop()
	m.Machine("b1").Run(t, "ip link set a2 down")
	m.nodes["b1"].Start(t)
	stream := m.Stream(t, group, "a-sender:eth0")
	harness.SendInBackground(t, stream.Sender)
	s := &sites{Network: m.Network, routers: m.routers, nodes: m.nodes}
	s.awaitFlow(t, "a2", group)
	m.nodes["a1"].Start(t)
	s.awaitFlow(t, "a1", group)
	stream.Receivers = m.Stream(t, group, "a-sender:eth0", listenerB).Receivers
	stream.AwaitMore(t, 100, listenerB)
}
