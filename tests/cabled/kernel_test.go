//go:build linux

package cabled_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/frr"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// The direct link from in to out costs more than the way through via, and the trees take it.
const triangleTopology = `
routing: igp
nodes:
  - {name: in, index: 1, address: "2001:db8::1", customer-interfaces: [lan]}
  - {name: out, index: 2, address: "2001:db8::2", customer-interfaces: [lan]}
  - {name: via, index: 3, address: "2001:db8::3", role: transit}
links:
  - {a: in, a-interface: direct, b: out, b-interface: direct, cost: 50}
  - {a: in, a-interface: side, b: via, b-interface: toin}
  - {a: out, a-interface: side, b: via, b-interface: toout}
trees:
  - {name: v4, ingress: in, group: 239.1.1.1, scheme: linkno, egresses: [out], paths: [[in, out]]}
  - {name: v6, ingress: in, group: "ff3e::8000:1", scheme: linkno, egresses: [out], paths: [[in, out]]}
`

// A triangle has its routers' addresses on lo, and only link-local ones on its links: fe80::1 for
// in, fe80::2 for out and fe80::3 for via. The direct link crosses a snooping switch, which also has
// the plain router fe80::7.
type triangle struct {
	*testnet.Network
	in, out *testnet.Node
	streams []*harness.Stream
}

func startTriangle(t *testing.T, datapath forward.Datapath) *triangle {
	n := &triangle{Network: testnet.New(t)}
	for _, name := range []string{"in", "out", "via", "plain"} {
		expect.NoError(t, n.Machine(name).Sysctl("ipv6/conf/all/forwarding", "1"))
	}
	n.Cable("sender:eth0", "in:lan")
	n.Cable("receiver:eth0", "out:lan")
	n.Cable("in:side", "via:toin")
	n.Cable("out:side", "via:toout")
	n.Switch("switch", testnet.Bridge{Snooping: true, Querier: true}, "in:direct", "out:direct", "plain:eth0")
	n.Machine("plain").Address(t, "eth0", "fe80::7/64")
	for i, host := range []string{"sender", "receiver"} {
		n.Machine(host).Address(t, "eth0", fmt.Sprintf("192.0.2.%d/24", i+1), fmt.Sprintf("2001:db8:1::%d/64", i+1))
	}
	for i, devices := range [][]string{{"in", "direct", "side"}, {"out", "direct", "side"}, {"via", "toin", "toout"}} {
		m := n.Machine(devices[0])
		m.Address(t, "lo", fmt.Sprintf("2001:db8::%d/128", i+1))
		for _, device := range devices[1:] {
			m.Address(t, device, fmt.Sprintf("fe80::%d/64", i+1))
		}
	}
	n.in, n.out = n.Machine("in").StartNode(datapath), n.Machine("out").StartNode(datapath)
	n.Machine("via").StartNode(datapath)
	n.Apply(t, triangleTopology)
	for _, group := range []string{"239.1.1.1", "ff3e::8000:1"} {
		n.streams = append(n.streams, n.Stream(t, group, "sender:eth0", "receiver:eth0"))
	}
	return n
}

// awaitDirectLink waits until in's direct link has a status, and sends to a device's MAC address.
func (n *triangle) awaitDirectLink(t *testing.T, status, nextHop string) {
	t.Helper()
	mac := n.Tap(t, nextHop).MAC.String()
	expect.Eventually(t, fmt.Sprintf("the direct link is %s, and sends to %s", status, nextHop), func() bool {
		for _, l := range n.in.Get(t, "/mrh/links").GetLinks().Link {
			if s := l.GetState(); s.GetInterface() == "direct" {
				return s.OperStatus.String() == status && strings.EqualFold(s.GetNextHopMac(), mac)
			}
		}
		return false
	})
	if status == "up" {
		n.in.AwaitTrees(t)
	}
}

// awaitDetour waits until in knows of the links through via, which may come up later than the direct one.
func (n *triangle) awaitDetour(t *testing.T) {
	t.Helper()
	n.AwaitSessions(t, "in", "out", "via")
}

// deliverBy checks that both streams arrive, and that they reach out on one of its devices.
func (n *triangle) deliverBy(t *testing.T, device string) {
	t.Helper()
	tap, copies := n.Tap(t, "out:"+device), 0
	for _, s := range n.streams {
		s.Deliver(t, 20, "receiver:eth0")
	}
	for _, frame := range tap.Drain() {
		const nextHeaderAt, routingHeader = 20, 43
		if frame[nextHeaderAt] == routingHeader {
			copies++
		}
	}
	expect.Named(t, "copies on "+device, copies, 40)
}

// awaitNextHop waits until in's NIFT leads to out through the node of an index, or with 0, has no way there.
func (n *triangle) awaitNextHop(t *testing.T, index uint16) {
	t.Helper()
	expect.Eventually(t, fmt.Sprint("the next hop is node ", index), func() bool {
		return n.in.Get(t, "/mrh/nift", "/mrh/links").GetNift().GetEntry(2).GetState().GetNextHopIndex() == index
	})
}

func TestANodeFollowsItsKernel(t *testing.T) {
	testenv.Long(t, "it starts three nodes")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		t.Parallel()
		n := startTriangle(t, datapath)
		in, out := n.Machine("in"), n.Machine("out")
		in.Run(t, "ip route add 2001:db8::2 via fe80::3 dev side; ip route add 2001:db8::3 via fe80::3 dev side")
		out.Run(t, "ip route add 2001:db8::1 via fe80::3 dev side; ip route add 2001:db8::3 via fe80::3 dev side")
		n.Machine("via").Run(t, "ip route add 2001:db8::1 via fe80::1 dev toin; ip route add 2001:db8::2 via fe80::2 dev toout")
		n.Machine("plain").Run(t, "ip route add 2001:db8::2 via fe80::2 dev eth0")

		t.Run("a link that no route takes", func(t *testing.T) {
			n.awaitDirectLink(t, "up", "out:direct")
			n.deliverBy(t, "direct")
		})
		t.Run("a detour without a carrier", func(t *testing.T) {
			n.awaitDetour(t)
			n.Machine("switch").Run(t, "ip link set port1 down")
			n.awaitDirectLink(t, "down", "via:toin")
			n.deliverBy(t, "side")
		})
		t.Run("a default route to another router, and a neighbor whose kernel alone answers", func(t *testing.T) {
			n.out.Stop()
			in.Run(t, "ip -6 route add default via fe80::7 dev direct")
			n.Machine("switch").Run(t, "ip link set port1 up")
			n.awaitDirectLink(t, "down", "out:direct") // as its node has stopped
			n.out.Start(t)
			n.awaitDirectLink(t, "up", "out:direct")
		})
		t.Run("a host route through a plain router", func(t *testing.T) {
			in.Run(t, "ip route add 2001:db8::2 via fe80::7 dev direct metric 9000")
			n.awaitDirectLink(t, "up", "plain:eth0")
			n.deliverBy(t, "direct")
			in.Run(t, "ip route del 2001:db8::2 via fe80::7 dev direct; ip -6 route del default")
			n.awaitDirectLink(t, "up", "out:direct")
		})
		t.Run("a silent failure", func(t *testing.T) {
			n.awaitDetour(t)
			in.Run(t, "ip ntable change name ndisc_cache dev direct retrans 100")
			n.Machine("switch").Run(t, "ip link set port2 down")
			in.Run(t, "ip -6 neigh flush dev direct")
			n.awaitDirectLink(t, "down", "via:toin")
			n.deliverBy(t, "side")
			n.Machine("switch").Run(t, "ip link set port2 up")
			n.awaitDirectLink(t, "up", "out:direct")
		})
		t.Run("a rule", func(t *testing.T) {
			n.awaitNextHop(t, 3)
			in.Run(t, "ip -6 rule add to 2001:db8::2 prohibit")
			n.awaitNextHop(t, 0)
			in.Run(t, "ip -6 rule del to 2001:db8::2 prohibit")
			n.awaitNextHop(t, 3)
		})
		t.Run("a nexthop group", func(t *testing.T) {
			// Without this mode the kernel sends no route event for any change of a nexthop object.
			expect.NoError(t, in.Sysctl("ipv4/nexthop_compat_mode", "0"))
			add := map[uint16]string{2: "ip nexthop add id 2 via fe80::2 dev direct", 3: "ip nexthop add id 3 via fe80::3 dev side"}
			in.Run(t, "%s; %s; ip nexthop add id 9 group 2/3; ip route replace 2001:db8::2 nhid 9", add[2], add[3])
			used, other := uint16(2), uint16(3)
			if strings.Contains(in.Run(t, "ip route get 2001:db8::2"), "dev side") {
				used, other = other, used
			}
			n.awaitNextHop(t, used)
			in.Run(t, "ip nexthop del id %d", used)
			n.awaitNextHop(t, other)
			in.Run(t, "%s; ip nexthop replace id 9 group %d", add[used], used)
			n.awaitNextHop(t, used)
		})
	})
}

func TestALinkThatOSPFAvoidsIsUpAndUsed(t *testing.T) {
	testenv.Long(t, "it waits for protocol timers")
	if err := frr.Installed(); err != nil {
		t.Skip(err)
	}
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		t.Parallel()
		n, routers := startTriangle(t, datapath), new(lab.Lab)
		for _, name := range []string{"in", "out", "via"} {
			routers.Nodes = append(routers.Nodes, lab.Node{Name: name, Namespace: n.Machine(name).Namespace})
		}
		t.Cleanup(expect.Value(frr.Start(routers, expect.Value(topology.Parse("topology.yaml", []byte(triangleTopology)))(t)))(t))
		n.awaitNextHop(t, 3)
		n.awaitDirectLink(t, "up", "out:direct")
		n.deliverBy(t, "direct")
	})
}

func TestANodeTakesPacketsForThousandsOfAddresses(t *testing.T) {
	testenv.Long(t, "it starts two nodes")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		network := testnet.New(t)
		network.Cable("sender:eth0", "in:lan")
		network.Cable("in:core", "out:core")
		network.Cable("out:lan", "receiver:eth0")
		network.Machine("sender").Address(t, "eth0", "192.0.2.1/24")
		network.Machine("receiver").Address(t, "eth0", "192.0.2.2/24")
		const highest = "2001:db8::ffff"
		network.Machine("in").Address(t, "core", "2001:db8::1/64")
		m := network.Machine("out")
		m.Address(t, "core", "2001:db8::2/64", highest+"/64")
		var batch strings.Builder
		for a, i := netip.MustParseAddr("2001:db8::100"), 0; i < 2000; a, i = a.Next(), i+1 {
			fmt.Fprintf(&batch, "address add %s/128 dev lo nodad\n", a)
		}
		m.Run(t, "ip link set lo up; ip -batch %s", harness.File(t, "addresses", batch.String()))
		in, out := network.Machine("in").StartNode(datapath), m.StartNode(datapath)
		network.Apply(t, `
nodes:
  - {name: in, address: "2001:db8::1", customer-interfaces: [lan]}
  - {name: out, address: "`+highest+`", customer-interfaces: [lan]}
links: [{a: in, a-interface: core, b: out, b-interface: core}]
trees: [{name: v4, ingress: in, group: 239.1.1.1, egresses: [out]}]
`)
		// Now in sends to an address that is just one of out's many.
		out.Set(t, harness.Update("/mrh/node/config/address", `"2001:db8::2"`))
		in.AwaitLinks(t)
		network.Stream(t, "239.1.1.1", "sender:eth0", "receiver:eth0").Deliver(t, 100, "receiver:eth0")
		expect.Named(t, "packets that the host stack saw too", strings.Fields(m.Run(t, "grep Ip6InHdrErrors /proc/net/snmp6"))[1], "0")

		out.Kill()
		out.Start(t)
		out.Stop()
		expect.Named(t, "filters left", m.Run(t, "tc filter show dev core ingress"), "")
	})
}
