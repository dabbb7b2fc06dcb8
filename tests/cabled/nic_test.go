//go:build linux

package cabled_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// startLine starts the nodes of sender - in - transit - out - viewer, whose cables exist, and applies
// some more of a topology.
func startLine(t *testing.T, n *testnet.Network, more string, datapaths ...forward.Datapath) (nodes []*testnet.Node) {
	t.Helper()
	n.Machine("sender").Address(t, "eth0", "10.0.0.1/24", "2001:db8:a::1/64")
	n.Machine("viewer").Address(t, "eth0", "10.0.1.1/24", "2001:db8:b::1/64")
	for device, address := range map[string]string{"in:east": "1", "transit:west": "2", "transit:east": "2", "out:west": "3"} {
		machine, name, _ := strings.Cut(device, ":")
		n.Machine(machine).Address(t, name, "2001:db8::"+address+"/128")
	}
	for i, name := range []string{"in", "transit", "out"} {
		nodes = append(nodes, n.Machine(name).StartNode(datapaths[i]))
	}
	n.Apply(t, `
nodes:
  - {name: in, address: "2001:db8::1", customer-interfaces: [lan]}
  - {name: transit, address: "2001:db8::2", role: transit}
  - {name: out, address: "2001:db8::3", customer-interfaces: [lan]}
links:
  - {a: in, a-interface: east, b: transit, b-interface: west}
  - {a: transit, a-interface: east, b: out, b-interface: west}
`+more)
	for _, node := range nodes {
		node.AwaitLinks(t)
	}
	return nodes
}

var lineCables = [][2]string{{"sender:eth0", "in:lan"}, {"in:east", "transit:west"}, {"transit:east", "out:west"}, {"out:lan", viewer}}

// treesFromIn returns a tree to the node out in each scheme and family, and their groups.
func treesFromIn() (trees string, groups []string) {
	trees = "trees:\n"
	for i, scheme := range bundledSchemes() {
		for _, group := range []string{fmt.Sprint("239.1.1.", i+1), fmt.Sprint("ff1e::", i+1)} {
			trees += fmt.Sprintf("  - {name: '%s', ingress: in, group: '%[1]s', scheme: %s, egresses: [out]}\n", group, scheme)
			groups = append(groups, group)
		}
	}
	return trees, groups
}

func TestAFrameMayBeSplitAnywhere(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	trees, groups := treesFromIn()
	var cached []string
	for _, scheme := range bundledSchemes() {
		cached = append(cached, "{name: "+scheme+", kernel-forwarder: off}")
	}
	for name, c := range map[string]struct {
		datapath forward.Datapath
		schemes  []string
	}{"kernel": {forward.Kernel, nil}, "cached": {forward.Kernel, cached}, "socket": {forward.Socket, nil}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := testnet.New(t)
			var cables []*testnet.TapCable
			for _, ends := range lineCables {
				cables = append(cables, n.TapCable(ends[0], ends[1]))
			}
			nodes := startLine(t, n, trees+"schemes: ["+strings.Join(c.schemes, ", ")+"]", c.datapath, c.datapath, c.datapath)
			var streams []*harness.Stream
			for _, group := range groups {
				streams = append(streams, n.Stream(t, group, "sender:eth0", viewer))
			}
			for linear := 14; linear < 150; linear += 3 {
				for _, cable := range cables {
					cable.SetLinear(linear)
				}
				for _, s := range streams {
					expect.NoError(t, s.Send(t.Context(), 3, 0))
					s.Lossless(t, viewer)
				}
			}
			for _, node := range nodes {
				expect.Named(t, "drops", node.Drops(t), nil)
				counters := node.Get(t, "/mrh/node/state/counters").GetNode().GetState().GetCounters()
				if name == "kernel" && counters.GetSocketPackets() > 0 {
					t.Errorf("%d packets left the kernel", counters.GetSocketPackets())
				}
			}
		})
	}
}

// A packet socket puts all but the Ethernet header of a large frame into page fragments.
func TestJumboFramesFromASocketIngress(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	n := testnet.New(t)
	n.MTU = 9000
	for _, ends := range lineCables {
		n.Cable(ends[0], ends[1])
	}
	trees, groups := treesFromIn()
	startLine(t, n, trees, forward.Socket, forward.Kernel, forward.Kernel)
	for _, group := range groups {
		s := n.Stream(t, group, "sender:eth0", viewer)
		s.Size = 4000
		s.Deliver(t, 100, viewer)
	}
}

// With -v this logs the gap. tests/bench has its target.
func TestALostCarrierIsRepairedBeforeTheKernelAnnouncesIt(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		n := testnet.New(t)
		for _, ends := range lineCables {
			n.Cable(ends[0], ends[1])
		}
		direct, unrelated := n.TapCable("in:direct", "out:direct"), n.TapCable("x:eth0", "y:eth0")
		n.Machine("in").Address(t, "direct", "2001:db8::1/128")
		n.Machine("out").Address(t, "direct", "2001:db8::3/128")
		in := startLine(t, n, `  - {a: in, a-interface: direct, b: out, b-interface: direct}
fast-reroute: true
trees: [{name: tv, ingress: in, group: 239.1.1.1, egresses: [out]}]`, datapath, datapath, datapath)[0]
		s := n.Stream(t, "239.1.1.1", "sender:eth0", viewer)
		stop := harness.SendInBackground(t, s.Sender)
		s.AwaitMore(t, 1200, viewer) // the kernel's next batch of events is then due at once
		unrelated.SetCarrier(t, false)
		s.AwaitMore(t, 50, viewer)
		direct.SetCarrier(t, false)
		s.AwaitMore(t, 50, viewer)
		lost := stop() - s.Receivers[viewer].Tally().Distinct
		t.Logf("%d lost, %+v", lost, s.Receivers[viewer].Tally())
		if lost > 500 { // the batch comes 950 datagrams later
			t.Errorf("%d datagrams were lost; drops: %v", lost, in.Drops(t))
		}
	})
}
