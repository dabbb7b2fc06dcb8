//go:build linux

package discovery_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// awaitUpstream waits until the row of a router's upstream interface starts with some words.
func (c *campus) awaitUpstream(router, row string) {
	c.t.Helper()
	expect.Eventually(c.t, router+" shows "+row, func() bool {
		return strings.Contains(words(c.command(router, "show", "upstreams").OK(c.t)), "REASON "+row)
	})
}

// routerMessages counts the frames from a device that only a router sends: queries, advertisements and hellos.
func routerMessages(frames [][]byte, from []byte) (count int) {
	for _, frame := range frames {
		p := harness.Parse(frame)
		ip, isIPv4 := p.NetworkLayer().(*layers.IPv4)
		icmp, isICMP := p.Layer(layers.LayerTypeICMPv6).(*layers.ICMPv6)
		if bytes.Equal(frame[6:12], from) && (p.NetworkLayer() == nil && p.Layer(layers.LayerTypeARP) == nil ||
			isIPv4 && ip.Protocol == layers.IPProtocolIGMP && (ip.Payload[0] == 0x11 || ip.Payload[0] == 0x30) ||
			isICMP && (icmp.TypeCode.Type() == 130 || icmp.TypeCode.Type() == 151)) {
			count++
		}
	}
	return count
}

// The provider is a router of no domain, which forwards only what it has heard a report for.
func TestTwoUpstreamRoutersGiveOneCopyEachWay(t *testing.T) {
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		c := newCampus(t)
		c.chain("a", "site", "b")
		taps := map[string]*harness.Tap{}
		for i, router := range []string{"a", "b"} {
			c.Cable(router+":wan", "provider:to-"+router)
			c.Machine(router).Address(t, "wan", fmt.Sprintf("198.51.100.%d/24", 2+i), "fe80::2/64")
			c.Machine("provider").Address(t, "to-"+router, "198.51.100.1/24", "fe80::1/64")
			taps[router] = c.Tap(t, "provider:to-"+router)
		}
		c.addHost("provider")
		provider := c.Machine("provider").StartNode(forward.Auto, "--customer", "lan,to-*")
		c.start("site")
		c.start("a b", "--upstream", "wa*", "--datapath", string(datapath))
		c.agree("a b site", 2)
		active, standby := "a", "b"
		if netip.MustParseAddr(c.self("b").GetAddress()).Less(netip.MustParseAddr(c.self("a").GetAddress())) {
			active, standby = "b", "a"
		}
		c.awaitUpstream(standby, "wan standby "+active+" 0")
		awaitJoin := func(router, group, want string) {
			t.Helper()
			expect.Eventually(t, fmt.Sprintf("the provider has %q for %s from %s", want, group, router), func() bool {
				g := provider.Get(t, "/mrh/interfaces").GetInterfaces().GetInterface("to-" + router).GetMembership().GetGroups().GetGroup(group)
				return g == nil && want == "" || g != nil && fmt.Sprint(g.GetState().GetFilterMode(), g.GetState().GetSources()) == want
			})
		}
		check := func(group, router string) {
			t.Helper()
			down := c.Stream(t, group+"1", host("provider"), host("site"), host(standby))
			awaitJoin(router, group+"1", "exclude []")
			c.stream(group+"1", router, "site", standby)
			down.Deliver(t, 50, host("site"), host(standby))
			// The provider also sends this one back toward the listener.
			up := c.Stream(t, group+"2", host("site"), host("provider"), host(active))
			awaitJoin(router, group+"2", "exclude []")
			c.stream(group+"2", "site", active)
			expect.Eventually(t, "the provider's host has joined", func() bool {
				return provider.Get(t, "/mrh/interfaces").GetInterfaces().GetInterface("lan").GetMembership().GetGroups().GetGroup(group+"2") != nil
			})
			up.Deliver(t, 50, host("provider"), host(active))
		}
		check("239.1.1.", active)
		check("ff3e::", active)
		c.awaitUpstream(active, "wan active "+active+" 4 0")
		awaitJoin(standby, "239.1.1.1", "")

		// A flow that reaches the standby all the same does not enter a second time.
		provider.Set(t, harness.Update("/mrh/interfaces/interface[name=to-"+standby+"]/config/role", `"customer"`))
		check("239.1.2.", active)

		source := netip.MustParseAddr("2001:db8::1")
		receiver := harness.Join(t, c.End(host("site")), "ff3e::9", source)
		awaitJoin(active, "ff3e::9", "include [2001:db8::1]")
		receiver.Close()
		awaitJoin(active, "ff3e::9", "")

		for router, tap := range taps {
			expect.Named(t, "router messages from "+router, routerMessages(tap.DrainAll(), c.Tap(t, router+":wan").MAC), 0)
		}
		c.Machine(active).Run(t, "ip link set wan down")
		c.awaitUpstream(active, "wan down")
		c.awaitUpstream(standby, "wan active "+standby+" 6 0")
		provider.Set(t, harness.Update("/mrh/interfaces/interface[name=to-"+standby+"]/membership/config/enabled", "true"))
		check("239.1.3.", standby)

		c.nodes[standby].Set(t, harness.Update("/mrh/interfaces/interface[name=wa*]/boundary", `{"send": {"config": {"groups": ["239.1.3.1"]}}, "join": {"config": {"allowed": false}}}`))
		c.awaitUpstream(standby, "wan active "+standby+" 1 0")
		expect.Eventually(t, "no flow goes to the upstream router any more", func() bool {
			return strings.HasSuffix(words(c.command("site", "ping", "--group", "239.1.3.2").Stdout), "RESULT "+active+" 3/3 ok")
		})

		c.nodes[standby].Set(t, gnmiclient.Delete("/mrh/interfaces/interface[name=wa*]/boundary"))
		c.Machine(active).Run(t, "ip link set wan up")
		c.awaitUpstream(standby, "wan standby "+active+" 0")
		c.nodes[active].Kill()
		c.awaitUpstream(standby, "wan active "+standby+" 8 0")
	})
}

func TestAnUpstreamInterfaceFallsBackToOlderVersions(t *testing.T) {
	c := newCampus(t)
	c.Switch("provider", testnet.Bridge{Snooping: true}, "a:wan", "feed:eth0")
	c.Machine("feed").Address(t, "eth0", "198.51.100.9/24", "2001:db8:9::9/64")
	c.Machine("a").Address(t, "wan", "198.51.100.2/24", "fe80::2/64")
	c.addHost("a")
	c.Cable("a:quiet", "quiet:eth0")
	quiet, wan := c.Tap(t, "quiet:eth0"), c.Tap(t, "provider:port1")
	c.nodes["a"] = c.Machine("a").StartNode(forward.Auto)
	c.Apply(t, `
nodes: [{name: a, customer-interfaces: [lan, {name: wan, upstream: true}, {name: quiet, router-discovery: false}]}]
trees: [{name: v4, ingress: all, group: 239.0.0.0/8, dynamic: true}, {name: v6, ingress: all, group: "ff1e::/16", dynamic: true}]`)
	streams := []*harness.Stream{c.Stream(t, "239.1.1.1", "feed:eth0", host("a")), c.Stream(t, "ff1e::1", "feed:eth0", host("a"))}
	c.awaitUpstream("a", "wan active a 2 0")
	c.Machine("provider").Run(t, "bridge link set dev port1 mcast_flood off; ip link set br0 type bridge mcast_query_interval 100 mcast_startup_query_interval 100 mcast_querier 1")
	var igmpV2, mldV1 bool
	expect.Eventually(t, "the node answers in IGMPv2 and MLDv1", func() bool {
		for _, frame := range wan.DrainAll() {
			igmpV2 = igmpV2 || bytes.HasPrefix(frame, []byte{1, 0, 0x5e, 1, 1, 1})
			mldV1 = mldV1 || harness.Parse(frame).Layer(layers.LayerTypeMLDv1MulticastListenerReport) != nil && bytes.Contains(frame, netip.MustParseAddr("ff1e::1").AsSlice())
		}
		return igmpV2 && mldV1
	})
	for _, s := range streams {
		harness.SendInBackground(t, s.Sender)
		s.AwaitMore(t, 20, host("a"))
	}

	queries := 0
	for _, frame := range quiet.DrainAll() {
		p := harness.Parse(frame)
		ip, isIPv4 := p.NetworkLayer().(*layers.IPv4)
		icmp, isICMP := p.Layer(layers.LayerTypeICMPv6).(*layers.ICMPv6)
		if isIPv4 && ip.Payload[0] == 0x30 || isICMP && icmp.TypeCode.Type() == 151 {
			t.Errorf("an advertisement without router discovery: %v", p)
		} else if isIPv4 && ip.Payload[0] == 0x11 {
			queries++
		}
	}
	expect.Named(t, "it still queries", queries > 0, true)
	err := c.nodes["a"].Client.Set(t.Context(), harness.Update("/mrh/interfaces/interface[name=wan]/membership/static-joins", `{"static-join": [{"group": "239.1.1.1"}]}`))
	expect.Contains(t, fmt.Sprint(err), "an upstream interface has no static joins")
}

func TestTheUpstreamFlagIsTakenBack(t *testing.T) {
	c := newCampus(t)
	c.Cable("a:wan", "provider:eth0")
	c.start("a", "--upstream", "wan")
	c.awaitUpstream("a", "wan active a")
	n := c.nodes["a"]
	n.Stop()
	n.Command = append(withoutFlag(n.Command, "--upstream"), "--customer", "wan")
	n.Start(t)
	wan := n.Get(t, "/mrh/interfaces").GetInterfaces().GetInterface("wan")
	expect.Named(t, "a querier again", wan.Proxy == nil && wan.GetMembership().GetState().GetIgmpQuerier(), true)
}
