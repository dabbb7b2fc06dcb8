//go:build linux

package cabled_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// testSmallMTU shrinks the core and the unicast links to 1,300 bytes.
func testSmallMTU(t *testing.T, n *tunnelNet) {
	const fills1280 = 1280 - ipv6Len - 8
	for _, node := range []string{"in", "mid"} {
		n.Machine(node).Run(t, "ip link set dev down mtu 1300; ip link set dev unicast mtu 1300")
	}
	expect.Eventually(t, "the ingress knows of all four", func() bool {
		small := 0
		for _, node := range n.nodes["in"].Get(t, "/mrh/learned").GetLearned().GetNodes().Node {
			for _, l := range node.GetOrCreateLinks().Link {
				if l.GetState().GetMtu() == 1300 {
					small++
				}
			}
		}
		return small == 4
	})
	bareExits := []string{"bare1:eth0", "bare2:eth0", "near:eth0", "far:eth0"}

	for _, f := range tunnelFlows[1:] {
		t.Run(f.scheme, func(t *testing.T) {
			beyondClients := f.udp(0, 1, fills1280+21)
			n.send(t, beyondClients)
			var icmp *layers.ICMPv6
			expect.Eventually(t, "Packet Too Big has come", func() bool {
				for _, frame := range n.taps["sender:eth0"].Drain() {
					if got, ok := harness.Parse(frame).Layer(layers.LayerTypeICMPv6).(*layers.ICMPv6); ok {
						icmp = got
					}
				}
				return icmp != nil
			})
			expect.Named(t, "ICMP type", icmp.TypeCode.Type(), layers.ICMPv6TypePacketTooBig)
			expect.Named(t, "MTU", binary.BigEndian.Uint32(icmp.Payload), 1300)
			n.expectAt(t, f, bareExits, beyondClients)
			for _, client := range []string{"unicast1", "unicast2"} {
				n.await(t, client+":eth0", 2)
			}

			var sizes []datagramAt
			for size := fills1280 - 100; size <= fills1280; size++ {
				sizes = append(sizes, f.udp(0, size, size))
			}
			n.send(t, sizes...)
			n.expectAt(t, f, bareExits, sizes...)
			for _, client := range []string{"unicast1", "unicast2"} {
				n.await(t, client+":eth0", len(sizes)+20) // the 20 longest are cut in two
			}

			whole := f.udp(ect0, 1, fills1280)
			n.send(t, whole)
			n.expectAt(t, f, bareExits, whole)
			for _, device := range []string{"unicast1:eth0", "unicast2:eth0", "out:up"} {
				expect.Named(t, "the fragments at "+device, joinFragments(t, n.await(t, device, 2)), whole(sentTTL-1))
			}

			captured := n.await(t, "mid:up", 2)
			first, last, core := captured[0], captured[1], n.taps["in:down"]
			core.Send(t, withOuterECN(last, ce), first)
			n.expectAt(t, f, bareExits[1:], f.udp(ce, 1, fills1280))

			bad := n.drops(t)["out bad-fragment"]
			core.Send(t, first, first)
			n.awaitDrops(t, "out bad-fragment", bad+2)
			expect.Named(t, "frames at far", len(n.arrived("far:eth0")), 0)

			if f.scheme == "flexbits" {
				core.Send(t, last)
				n.awaitDrops(t, "out reassembly-incomplete", 1)
				refused := n.drops(t)["in mrh-from-customer"]
				n.taps["sender:eth0"].Send(t, slices.Concat(n.taps["in:lan"].MAC, first[6:]))
				n.awaitDrops(t, "in mrh-from-customer", refused+1)
			}
		})
	}

	for _, client := range []string{"unicast1", "unicast2"} {
		stats := n.Machine(client).Run(t, "grep -w Ip6ReasmOKs /proc/net/snmp6")
		var reassembled int
		expect.Value(fmt.Sscanf(stats, "Ip6ReasmOKs %d", &reassembled))(t)
		if reassembled < 2*21 {
			t.Errorf("the IPv6 stack of %s reassembled only %d packets", client, reassembled)
		}
	}

	t.Run("IPv4", func(t *testing.T) {
		f := tunnelFlows[0]
		n.Machine("sender").Address(t, "eth0", f.source.String()+"/24")
		n.Machine("far").Address(t, "eth0", "192.0.2.2/24")
		expect.NoError(t, n.Machine("sender").Sysctl("ipv4/ip_no_pmtu_disc", "1")) // clears DF
		s := n.Stream(t, f.group.String(), "sender:eth0", "far:eth0")
		s.Size = 1400
		s.Deliver(t, 10, "far:eth0")
	})
}

func joinFragments(t *testing.T, frames [][]byte) []byte {
	var whole bytes.Buffer
	for _, frame := range frames {
		fragment, protocol := behindOuter(frame)
		expect.Named(t, "next header", protocol, layers.IPProtocolIPv6Fragment)
		expect.Named(t, "offset", int(binary.BigEndian.Uint16(fragment[2:])&^7), whole.Len())
		whole.Write(fragment[fragmentHeaderLen:])
	}
	return whole.Bytes()
}
