//go:build linux

package discovery_test

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// tunnel joins two routers by tun devices that are named after the far end, and gives each its addresses.
func (c *campus) tunnel(a, b, ofA, ofB string) *testnet.TapCable {
	cable := c.TunCable(a+":tun-"+b, b+":tun-"+a)
	c.Machine(a).Address(c.t, "tun-"+b, strings.Fields(ofA)...)
	c.Machine(b).Address(c.t, "tun-"+a, strings.Fields(ofB)...)
	return cable
}

func (c *campus) awaitBFD(routers string) {
	for router := range strings.FieldsSeq(routers) {
		expect.Eventually(c.t, "each link of "+router+" has BFD", func() bool {
			for _, l := range c.nodes[router].Get(c.t, "/mrh/links").GetLinks().Link {
				if l.GetState().GetDiscovered() && l.GetBfd().GetState().SessionState != gen.Mrh_BfdState_up {
					return false
				}
			}
			return true
		})
	}
}

// The ring is a - b - c - a, with Ethernet between b and c. The host of a is behind a tunnel too.
func TestTunnelsAreCoreLinksAndCustomerInterfaces(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		c := newCampus(t)
		c.MTU = 9000
		toB := c.tunnel("a", "b", "fd00:ab::a/64 fe80::a/64", "fd00:ab::b/64")
		c.tunnel("a", "c", "fe80::a/64", "fe80::c/64")
		c.chain("b", "c")
		c.TunCable(host("a"), "a:lan")
		c.Machine("a-host").Address(t, "eth0", "192.0.2.9/24", "2001:db8::9/64")
		c.Machine("a").Address(t, "lan", "192.0.2.10/24")
		flags := []string{"--datapath", string(datapath), "--core", "tun*"}
		if datapath == forward.Kernel {
			flags = append(flags, "--keep-forwarding")
		}
		c.nodes["a"] = c.Machine("a").StartNode(datapath, append(flags, "--name", "a", "--key-file", c.key, "--customer", "lan")...)
		c.start("b c", flags...)
		c.agree("a b c", 3)
		c.awaitBFD("a b c")
		c.awaitLosses("a b c", nil)

		inKernel := func() uint64 { return c.self("a").GetCounters().GetKernelPackets() }
		for i, group := range []string{"239.1.1.%d", "ff3e::%d"} {
			for j, routers := range [][3]string{{"a", "b", "c"}, {"b", "a", "c"}, {"c", "a", "b"}} {
				s := c.stream(fmt.Sprintf(group, 1+j), routers[0], routers[1:]...)
				s.Deliver(t, 5, host(routers[1]), host(routers[2]))
				before := inKernel()
				s.Size = 100 + 4000*i // which a slot of a receive ring cannot hold
				s.Deliver(t, 100, host(routers[1]), host(routers[2]))
				if got := inKernel() - before; datapath == forward.Kernel && got < 50 {
					t.Errorf("%d of 100 datagrams from %s stayed in the kernel of a", got, routers[0])
				}
			}
		}
		interfaces := c.nodes["a"].Get(t, "/mrh/interfaces").GetInterfaces()
		expect.Named(t, "a is the MLD querier", interfaces.GetInterface("lan").GetMembership().GetState().GetMldQuerier(), true)
		for router, n := range c.nodes {
			expect.Named(t, "drops at "+router, n.Drops(t), nil)
		}
		header := sdk.NewHeader(bundled.Plugins()[0].Schemes[0].Info().RoutingType, sdk.HeaderUnit)
		outer := &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolIPv6Routing, HopLimit: 9, SrcIP: net.ParseIP("2001:db8::9"), DstIP: net.ParseIP("fd00:ab::b")}
		c.Tap(t, host("a")).Send(t, harness.Serialize(outer, gopacket.Payload(header)))
		expect.Eventually(t, "the edge drops a host's MRH", func() bool { return c.nodes["a"].Drops(t)["mrh-from-customer"] == 1 })

		c.awaitMarkers("c:eth1")
		c.awaitLosses("a b c", nil)

		if datapath == forward.Kernel {
			c.lossless("239.2.1.1", "a", "b", func() {
				c.nodes["a"].Kill()
				c.nodes["a"].Start(t)
				c.awaitBFD("a b")
			})
		}
		s := c.stream("239.2.1.2", "a", "b")
		harness.SendInBackground(t, s.Sender)
		s.AwaitMore(t, 20, host("b"))
		toB.SetCarrier(t, false)
		c.agree("a b c", 2)
		s.AwaitMore(t, 20, host("b"))
	})
}

func TestAConfiguredLinkOverATunnelIsUpOnlyOnceItsNeighborAnswers(t *testing.T) {
	c := newCampus(t)
	c.tunnel("a", "b", "fd00:ab::a/64", "fd00:ab::b/64")
	c.TunCable("a:unnumbered", "nobody:tun0")
	c.Machine("a").Address(t, "unnumbered", "10.0.0.1/24")
	for _, router := range []string{"a", "b"} {
		c.addHost(router)
		c.nodes[router] = c.Machine(router).StartNode(forward.Kernel)
	}
	c.Apply(t, `
nodes: [{name: a, address: "2001:db8::a", customer-interfaces: [lan]}, {name: b, address: "2001:db8::b", customer-interfaces: [lan]}]
links: [{a: a, a-interface: tun-b, b: b, b-interface: tun-a}]
trees: [{name: tv, ingress: a, group: 239.1.1.1, egresses: [b]}]`)
	awaitStatus := func(want gen.E_Mrh_OperStatus) {
		expect.Eventually(t, fmt.Sprint("the link is ", want), func() bool {
			for _, l := range c.nodes["a"].Get(t, "/mrh/links").GetLinks().Link {
				if l.GetState().GetInterface() == "tun-b" {
					return l.GetState().OperStatus == want
				}
			}
			return false
		})
	}
	awaitStatus(gen.Mrh_OperStatus_up)
	c.Stream(t, "239.1.1.1", host("a"), host("b")).Deliver(t, 20, host("b"))

	c.nodes["b"].Stop()
	c.nodes["a"].Stop()
	c.nodes["a"].Start(t)
	awaitStatus(gen.Mrh_OperStatus_down)
	c.nodes["a"].Set(t, harness.Update("/mrh/interfaces/interface[name=unnumbered]/config", `{"role": "core"}`))
	expect.Contains(t, c.nodes["a"].Get(t, "/mrh/interfaces").GetInterfaces().GetInterface("unnumbered").GetState().GetReason(), "no IPv6 address")
}
