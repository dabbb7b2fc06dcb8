//go:build linux

package e2e

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

const everything = `trees:
  - {name: everything, ingress: all, group: 239.0.0.0/8, dynamic: true}
  - {name: everything6, ingress: all, group: "ff00::/8", dynamic: true}
`

func flowState(t *testing.T, l *harness.Lab, node string, source netip.Addr, group string, at gen.E_Mrh_FlowDirection) *gen.Mrh_Mrh_Flows_Flow_State {
	t.Helper()
	path := fmt.Sprintf("/mrh/flows/flow[source=%s][group=%s]", source, group)
	return l.Get(t, node, path, "/mrh/flows/state").GetFlows().GetFlow(source.String(), group, at).GetState()
}

func awaitFlowEgresses(t *testing.T, l *harness.Lab, ingress string, source netip.Addr, group string, want ...string) {
	t.Helper()
	expect.Eventually(t, fmt.Sprint(group, " goes to ", want), func() bool {
		state := flowState(t, l, ingress, source, group, gen.Mrh_FlowDirection_ingress)
		return state != nil && slices.Equal(state.Egresses, want)
	})
}

func awaitAnyMember(t *testing.T, l *harness.Lab, node, group string) {
	t.Helper()
	expect.Eventually(t, node+" has a member of "+group, func() bool { return membershipOf(t, l, node, "cust0").GetGroups().GetGroup(group) != nil })
}

func awaitJoin(t *testing.T, l *harness.Lab, node, group string) {
	t.Helper()
	awaitAnyMember(t, l, node, group)
	harness.AwaitJoinHeard(t, l.Clients, node, group)
}

func senderOf(l *harness.Lab, node, group string) netip.Addr {
	if strings.Contains(group, ":") {
		return l.HostOf(node).IPv6
	}
	return l.HostOf(node).IPv4
}

func TestAFlowEntersTheTreeWithTheLongestPrefixes(t *testing.T) {
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, pair+`trees:
  - {name: wide, ingress: in, group: 239.0.0.0/8, egresses: [out]}
  - {name: host, ingress: in, group: 239.0.0.0/8, source: 192.0.2.7, egresses: [out]}
  - {name: net, ingress: in, group: 239.0.0.0/8, source: 192.0.2.0/24, egresses: [out]}
  - {name: narrow, ingress: in, group: 239.0.0.0/16, egresses: [out]}
  - {name: theirs, ingress: in, group: 239.0.0.1, source: 198.51.100.0/25, egresses: [out]}
  - {name: wide6, ingress: in, group: "ff3e::/32", egresses: [out]}
  - {name: net6, ingress: in, group: "ff3e::/32", source: "2001:db8::/65", egresses: [out]}`)
		in, out := l.TapHost(t, "in"), l.TapHost(t, "out")
		entered := map[string]uint64{}
		enters := func(tree, source, group string) {
			t.Helper()
			in.Send(t, in.Multicast(harness.Datagram(netip.MustParseAddr(source), netip.MustParseAddr(group), nil)))
			out.Await(t, 1)
			entered[tree]++
			got := map[string]uint64{}
			for name, tree := range l.Get(t, "in", "/mrh/trees/tree/state/counters").GetTrees().Tree {
				got[name] = tree.GetState().GetCounters().GetPackets()
			}
			maps.DeleteFunc(got, func(_ string, n uint64) bool { return n == 0 })
			expect.Named(t, "packets after "+source+" to "+group, got, entered)
			expect.Named(t, "its tree", flowState(t, l, "in", netip.MustParseAddr(source), group, gen.Mrh_FlowDirection_ingress).GetTree(), tree)
		}
		enters("wide", "198.51.100.1", "239.9.9.9")
		enters("net", "192.0.2.8", "239.9.9.9")
		enters("host", "192.0.2.7", "239.9.9.9")
		enters("narrow", "192.0.2.7", "239.0.9.9")
		enters("theirs", "198.51.100.127", "239.0.0.1")
		enters("narrow", "198.51.100.128", "239.0.0.1")
		enters("net6", "2001:db8::7fff:0:0:1", "ff3e::8000:1")
		enters("wide6", "2001:db8::8000:0:0:1", "ff3e::8000:1")
		in.Send(t, in.Multicast(harness.Datagram(source4, netip.MustParseAddr("238.0.0.1"), nil)))
		l.AwaitDrops(t, "in", "no-tree", 1)
		if datapath == forward.Kernel {
			expect.Named(t, "packets in user space", l.Counters(t, "in").GetSocketPackets(), 0)
		}

		// The kernel tries only so many different lengths.
		var more []gnmiclient.Op
		for bits := 40; bits < 100; bits++ {
			more = append(more, harness.Update(fmt.Sprintf("/mrh/trees/tree[name=%d]/config", bits), fmt.Sprintf(`{"group": "ff1e::/%d", "egresses": ["out"]}`, bits)))
		}
		l.Set(t, "in", more...)
		enters("99", "2001:db8::7", "ff1e::1")
		enters("47", "2001:db8::7", "ff1e:0:1::1")
		enters("wide6", "2001:db8:1::1", "ff3e::8000:2")
	})
}

func TestAnyGroupFlowsFromAnySender(t *testing.T) {
	testenv.Long(t, "it waits for protocol timers")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		t.Parallel()
		l := start(t, datapath, fork+everything)
		for _, group := range []string{"239.7.7.7", "ff3e::8000:7"} {
			fromIn, fromD := senderOf(l, "in", group), senderOf(l, "d", group)
			atA, atC := l.Join(t, "a-host", group, anySource), l.Join(t, "c-host", group, fromD)
			awaitJoin(t, l, "a", group)
			awaitJoin(t, l, "c", group)
			towardC := linkState(t, l, "p", "b").GetCounters().GetPackets()

			// Even the first datagrams arrive, and only where their source is wanted.
			sender := l.Sender(t, "in", group)
			expect.NoError(t, sender.Send(t.Context(), 20, 0))
			expect.Named(t, "a has all", atA.Await(harness.Context(t), 20), true)
			awaitFlowEgresses(t, l, "in", fromIn, group, "a")
			inUserSpace := l.Counters(t, "in").GetSocketPackets()
			stop := harness.SendInBackground(t, sender)
			expect.Eventually(t, "both ends have a rate", func() bool {
				return flowState(t, l, "in", fromIn, group, gen.Mrh_FlowDirection_ingress).GetPacketsPerSecond() > 0 &&
					flowState(t, l, "a", fromIn, group, gen.Mrh_FlowDirection_egress).GetOctetsPerSecond() > 0
			})
			stop()
			atA.Await(harness.Context(t), sender.Sent())
			for node, end := range map[string]gen.E_Mrh_FlowDirection{"in": gen.Mrh_FlowDirection_ingress, "a": gen.Mrh_FlowDirection_egress} {
				expect.Named(t, "packets at "+node, flowState(t, l, node, fromIn, group, end).GetCounters().GetPackets(), uint64(sender.Sent()))
			}
			expect.Named(t, "at a", []int{atA.Tally().Distinct, atA.Tally().Duplicates, atA.Tally().Reordered}, []int{sender.Sent(), 0, 0})
			expect.Named(t, "packets toward c", linkState(t, l, "p", "b").GetCounters().GetPackets(), towardC)
			if datapath == forward.Kernel {
				expect.Named(t, "packets in user space", l.Counters(t, "in").GetSocketPackets(), inUserSpace)
			}

			expect.NoError(t, l.Sender(t, "d", group).Send(t.Context(), 1, 0))
			expect.Named(t, "c has its source's", atC.Await(harness.Context(t), 1), true)
			awaitFlowEgresses(t, l, "d", fromD, group, "a", "c")
			atA.Close()
			awaitFlowEgresses(t, l, "in", fromIn, group)
			awaitFlowEgresses(t, l, "d", fromD, group, "c")
		}
		expect.Named(t, "flows at b", len(l.Get(t, "b", "/mrh/flows").GetFlows().Flow), 0)
		tree := l.Get(t, "in", "/mrh/trees").GetTrees().GetTree("everything")
		expect.Named(t, "configured egresses", tree.GetConfig().Egresses, nil)
		expect.Named(t, "status", tree.GetState().GetStatus().String(), "active")
		sent := flowState(t, l, "in", l.HostOf("in").IPv4, "239.7.7.7", gen.Mrh_FlowDirection_ingress).GetCounters().GetPackets()
		expect.Named(t, "the range's packets", tree.GetState().GetCounters().GetPackets(), sent)
	})
}

func TestOneSenderCannotUseUpTheFlows(t *testing.T) {
	testenv.Long(t, "it starts thousands of flows")
	l := start(t, forward.Auto, pair+everything)
	s := l.Stream(t, "in", group4)
	awaitJoin(t, l, "out", group4)
	s.Deliver(t, 5, "out")

	const excess = 100
	tap := l.TapHost(t, "in")
	for i := range flows.MaxOfHost + excess {
		frame := tap.Multicast(harness.Datagram(source4, netip.AddrFrom4([4]byte{239, 9, byte(i >> 8), byte(i)}), nil))
		copy(frame[6:], []byte{2, 0, 0, 0, 0, 7})
		if tap.Send(t, frame); i%256 == 255 { // or the node's socket might overflow
			l.AwaitDrops(t, "in", "no-receiver", uint64(i+1))
		}
	}
	l.AwaitDrops(t, "in", "too-many-flows", excess)
	l.AwaitDrops(t, "in", "no-receiver", flows.MaxOfHost)
	s.Deliver(t, 5, "out")

	// Flows with the same receivers are encoded once, so they delay no repair.
	encoded := func() uint64 {
		return l.Get(t, "in", "/mrh/schemes").GetSchemes().GetScheme(bundled.DefaultScheme).GetState().GetCounters().GetTreesEncoded()
	}
	before := encoded()
	l.Set(t, "in", harness.Update("/mrh/trees/tree[name=everything]/config", `{"egresses": ["out"], "fixed-egresses": ["out"]}`))
	if more := encoded() - before; more > 3 {
		t.Errorf("encoded %d trees", more)
	}
	another := l.Stream(t, "in", "239.1.1.2")
	awaitJoin(t, l, "out", "239.1.1.2")
	another.Deliver(t, 5, "out")
}

func TestFlowsFollowRepairsAndJoins(t *testing.T) {
	testenv.Long(t, "it waits for processes to restart")
	l := start(t, forward.Auto, square+everything)
	status := func() *gen.Mrh_Mrh_Trees_Tree_State {
		return l.Get(t, "in", "/mrh/trees").GetTrees().GetTree("everything").GetState()
	}
	expect.Named(t, "status", status().GetStatus().String(), "active")
	source, far := l.HostOf("in").IPv4, l.Join(t, "far-host", group4, anySource)
	sender := l.Sender(t, "in", group4)
	harness.SendInBackground(t, sender)
	flows := func(what string) {
		t.Helper()
		expect.Named(t, "it flows "+what, far.Await(harness.Context(t), far.Tally().Distinct+200), true)
	}
	flows("at first")
	expect.NoError(t, l.SetLink("p", "far", false))
	flows("around a failure")

	l.Join(t, "near-host", group4, anySource)
	flows("after another join")
	awaitFlowEgresses(t, l, "in", source, group4, "far", "near")

	// A tree of its own takes the flow over, and gives it back.
	l.Set(t, "in", harness.Update("/mrh/trees/tree[name=own]/config", `{"group": "`+group4+`", "egresses": ["far"]}`))
	expect.Named(t, "its tree", flowState(t, l, "in", source, group4, gen.Mrh_FlowDirection_ingress).GetTree(), "own")
	flows("in a static tree")
	l.Set(t, "in", gnmiclient.Delete("/mrh/trees/tree[name=own]"))
	awaitFlowEgresses(t, l, "in", source, group4, "far", "near")
	expect.Named(t, "duplicates", far.Tally().Duplicates, 0)
}

func TestANewFlowWaitsForItsPlugin(t *testing.T) {
	l := start(t, forward.Auto, pair+everything)
	s := l.Stream(t, "in", group4)
	awaitJoin(t, l, "out", group4)
	pid := l.Get(t, "in", "/mrh/schemes").GetSchemes().GetScheme(bundled.DefaultScheme).GetState().GetPid()
	expect.NoError(t, syscall.Kill(int(pid), syscall.SIGKILL))
	s.Deliver(t, 20, "out")
}

func TestANewFlowsBurstArrivesWholeAndInOrder(t *testing.T) {
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, square+everything)
		for _, group := range []string{"239.7.7.7", "ff3e::8000:7"} {
			s := l.Stream(t, "in", group)
			awaitJoin(t, l, "near", group)
			awaitJoin(t, l, "far", group)
			s.Burst(t, 2000, "near", "far")
		}
	})
}
