//go:build linux

package cabled_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// membershipFrame returns an IGMP or MLD message, tagged with priority 5 and a VLAN. Its source
// wins any querier election.
func membershipFrame(tap *harness.Tap, vlan byte, destination string, body []byte) []byte {
	to := netip.MustParseAddr(destination)
	var packet []byte
	if to.Is4() {
		binary.BigEndian.PutUint16(body[2:], gopacket.FoldChecksum(gopacket.ComputeChecksum(body, 0)))
		packet = harness.Serialize(
			&layers.IPv4{Version: 4, TTL: 1, Protocol: layers.IPProtocolIGMP, SrcIP: []byte{192, 0, 2, 1}, DstIP: to.AsSlice()}, gopacket.Payload(body))
	} else {
		ip := &layers.IPv6{Version: 6, HopLimit: 1, SrcIP: netip.MustParseAddr("fe80::1").AsSlice(), DstIP: to.AsSlice()}
		icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(body[0], body[1])}
		_ = icmp.SetNetworkLayerForChecksum(ip) // it is IP
		routerAlert := gopacket.Payload{byte(layers.IPProtocolICMPv6), 0, 5, 2, 0, 0, 1, 0}
		packet = harness.Serialize(ip, routerAlert, icmp, gopacket.Payload(body[4:]))
	}
	return slices.Insert(tap.Multicast(packet), 12, 0x81, 0, 0xa0, vlan)
}

// olderReport returns an IGMPv2 or MLDv1 report.
func olderReport(tap *harness.Tap, vlan byte, group string) []byte {
	address, head := netip.MustParseAddr(group), []byte{131, 7: 0}
	if address.Is4() {
		head = []byte{0x16, 3: 0}
	}
	return membershipFrame(tap, vlan, group, append(head, address.AsSlice()...))
}

func generalQueries(tap *harness.Tap, vlan byte) [][]byte {
	return [][]byte{membershipFrame(tap, vlan, "224.0.0.1", []byte{0x11, 100, 7: 0}), membershipFrame(tap, vlan, "ff02::1", []byte{130, 4: 1, 23: 0})}
}

func routerSolicitations(tap *harness.Tap, vlan byte) [][]byte {
	return [][]byte{membershipFrame(tap, vlan, "224.0.0.2", []byte{0x31, 3: 0}), membershipFrame(tap, vlan, "ff02::2", []byte{152, 3: 0})}
}

// sender - in - out - host
func TestPriorityTaggedMembership(t *testing.T) {
	testenv.Long(t, "starts nodes")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		network := testnet.New(t)
		network.Cable("sender:eth0", "in:lan")
		network.Cable("out:lan", "host:eth0")
		network.Machine("sender").Address(t, "eth0", "192.0.2.10/24", "2001:db8:1::1/64")
		out := startSnoopedTrees(t, network, datapath)
		out.Set(t, quickMembership)
		awaitLANQuerier(t, out, true, true)

		host := network.Tap(t, "host:eth0")
		host.Send(t, generalQueries(host, 7)...)
		host.Send(t, olderReport(host, 7, "239.7.7.7"), olderReport(host, 7, "ff3e::7"))
		host.Send(t, routerSolicitations(host, 0)...) // short, but not malformed
		for _, group := range snoopedGroups {
			damaged := olderReport(host, 0, group)
			damaged[bytes.LastIndex(damaged, netip.MustParseAddr(group).AsSlice())+2]++ // the checksum is now wrong
			host.Send(t, damaged, olderReport(host, 0, group))
		}
		awaitLANGroups(t, out, snoopedGroups...)
		state := lanMembership(t, out).GetState()
		expect.Named(t, "refused reports", *state.RefusedReports, 2)
		expect.Named(t, "querier after another VLAN's queries", *state.IgmpQuerier && *state.MldQuerier, true)
		for _, group := range snoopedGroups {
			expect.NoError(t, network.Stream(t, group, "sender:eth0").Send(t.Context(), 20, 0))
			expect.Named(t, "datagrams to "+group, len(host.Await(t, 20)), 20)
		}

		host.Send(t, generalQueries(host, 0)...)
		awaitLANQuerier(t, out, false, false)
	})
}

// A discoveryLog counts the messages of Multicast Router Discovery that reach a tap. Each is
// written as its type, its source, and its interval, query interval and robustness.
type discoveryLog struct {
	tap  *harness.Tap
	seen map[string]int
}

func (l *discoveryLog) read() {
	for _, frame := range l.tap.DrainAll() {
		ip := harness.Parse(frame).NetworkLayer()
		if ip == nil || !slices.Contains([]string{"224.0.0.106", "ff02::6a"}, ip.NetworkFlow().Dst().String()) {
			continue
		}
		b := ip.LayerPayload()
		b = b[len(b)-8:]
		l.seen[fmt.Sprint(b[0], " ", ip.NetworkFlow().Src(), " ", b[1], binary.BigEndian.Uint16(b[4:]), binary.BigEndian.Uint16(b[6:]))]++
	}
}

// await waits for n of each message, and forgets all. It gives up before a periodic advertisement is due.
func (l *discoveryLog) await(t *testing.T, cause string, n int, messages ...string) {
	t.Helper()
	deadline := time.Now().Add(15 * time.Second)
	for l.read(); slices.ContainsFunc(messages, func(m string) bool { return l.seen[m] < n }); l.read() {
		if time.Now().After(deadline) {
			t.Fatalf("after %s: got %v, want %d each of %q", cause, l.seen, n, messages)
		}
		time.Sleep(5 * time.Millisecond)
	}
	clear(l.seen)
}

func TestMulticastRouterDiscovery(t *testing.T) {
	testenv.Long(t, "waits for the initial advertisements")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		t.Parallel()
		network := testnet.New(t)
		network.CableDown("router:lan", "switch:eth0")
		router := network.Machine("router")
		router.Run(t, "ip link set lan address 02:00:00:00:00:09 addrgenmode none; ip link set lan up")
		network.Machine("switch").Run(t, "ip link set eth0 up")
		tap := network.Tap(t, "switch:eth0")
		log := &discoveryLog{tap, map[string]int{}}

		node := startLANOnly(t, router, datapath)
		advertisements := []string{"48 0.0.0.0 20 0 0", "151 fe80::ff:fe00:9 20 0 0"}
		log.await(t, "the start", 3, advertisements...)

		tap.Send(t, slices.Concat(routerSolicitations(tap, 7), generalQueries(tap, 7))...)
		time.Sleep(time.Second) // for a wrong answer to turn up
		log.read()
		expect.Named(t, "answers to another VLAN", log.seen, map[string]int{})
		tap.Send(t, routerSolicitations(tap, 0)...)
		log.await(t, "a solicitation", 1, advertisements...)
		tap.Send(t, generalQueries(tap, 0)...)
		log.await(t, "a general query", 1, advertisements...)

		router.Run(t, "ip link set lan down")
		expect.Eventually(t, "the interface is down", func() bool {
			return node.Get(t, lanPath+"/state").GetInterfaces().GetInterface("lan").GetState().OperStatus.String() == "down"
		})
		router.Run(t, "ip link set lan up")
		log.await(t, "coming up", 1, advertisements...)

		router.Address(t, "lan", "192.0.2.9/24", "fe80::9/64")
		log.await(t, "new addresses", 1, "48 192.0.2.9 20 0 0", "151 fe80::9 20 0 0")
		node.Set(t, quickMembership)
		log.await(t, "turning membership on", 1, "48 192.0.2.9 20 125 2", "151 fe80::9 20 125 2")

		terminations := []string{"50 192.0.2.9 0 0 0", "153 fe80::9 0 0 0"}
		node.Set(t, gnmiclient.Delete(lanPath))
		log.await(t, "removing the interface", 1, terminations...)
		node.Set(t, lanAsCustomer)
		node.Stop()
		log.await(t, "a stop", 1, terminations...)
	})
}
