//go:build linux

package cabled_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// A tunnelNet has every way for a datagram to leave the domain. The ingress and the transit node
// each have a bare and a unicast client, in an order that makes the frame grow after a bare copy.
//
//	sender - in - mid - out - far
//	               |
//	              near
type tunnelNet struct {
	*testnet.Network
	nodes map[string]*testnet.Node
	// taps are by device.
	taps map[string]*harness.Tap
}

// tunnelExits are the devices that get each datagram without an MRH. The first two hang on the ingress.
var tunnelExits = []string{"unicast1:eth0", "bare1:eth0", "bare2:eth0", "unicast2:eth0", "near:eth0", "far:eth0"}

// A tunnelFlow has a tree of its own. linkno replaces the outer source at each hop.
type tunnelFlow struct {
	source, group netip.Addr
	scheme        string
}

var tunnelFlows = []tunnelFlow{
	{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("239.1.1.1"), "linkno"},
	{netip.MustParseAddr("2001:db8:1::1"), netip.MustParseAddr("ff3e::8000:1"), "linkno"},
	{netip.MustParseAddr("2001:db8:1::1"), netip.MustParseAddr("ff3e::8000:2"), "flexbits"},
}

func TestTunnel(t *testing.T) {
	testenv.Long(t, "it runs three nodes for each decider")
	harness.EachDecider(t, func(t *testing.T, decider harness.Decider) {
		n := newTunnelNet(t, decider)
		t.Run("ECN", func(t *testing.T) { testECN(t, n, decider.Datapath()) })
		t.Run("tc filters", func(t *testing.T) { testFilterProtocol(t, n) })
		t.Run("receive offload", func(t *testing.T) { testReceiveOffload(t, n) })
		t.Run("small MTU", func(t *testing.T) { testSmallMTU(t, n) })
	})
}

func newTunnelNet(t *testing.T, decider harness.Decider) *tunnelNet {
	n := &tunnelNet{testnet.New(t), map[string]*testnet.Node{}, map[string]*harness.Tap{}}
	n.Cable("sender:eth0", "in:lan")
	n.Cable("near:eth0", "mid:lan")
	n.Cable("far:eth0", "out:lan")
	var nodes, links, trees string
	address := map[string]string{}
	for i, name := range []string{"in", "mid", "out", "unicast1", "bare1", "bare2", "unicast2"} {
		address[name] = fmt.Sprintf("2001:db8::%d", i+1)
		role := "customer-interfaces: [lan]"
		if i > 2 {
			role = "role: client, receives: " + name[:len(name)-1]
		}
		nodes += fmt.Sprintf("  - {name: %s, address: %q, %s}\n", name, address[name], role)
	}
	for _, ends := range [][2]string{
		{"in:unicast", "unicast1:eth0"}, {"in:bare", "bare1:eth0"}, {"in:down", "mid:up"},
		{"mid:bare", "bare2:eth0"}, {"mid:unicast", "unicast2:eth0"}, {"mid:down", "out:up"},
	} {
		if strings.HasSuffix(ends[1], ":up") {
			n.Wire(ends[0], ends[1]) // Linux merges nothing that a veth has left marked as being in a tunnel
		} else {
			n.Cable(ends[0], ends[1])
		}
		a, aDevice, _ := strings.Cut(ends[0], ":")
		b, bDevice, _ := strings.Cut(ends[1], ":")
		n.Machine(a).Run(t, "ip address add %s peer %s dev %s nodad", address[a], address[b], aDevice)
		n.Machine(b).Run(t, "ip address add %s peer %s dev %s nodad", address[b], address[a], bDevice)
		links += fmt.Sprintf("  - {a: %s, a-interface: %s, b: %s, b-interface: %s}\n", a, aDevice, b, bDevice)
	}
	for i, f := range tunnelFlows {
		trees += fmt.Sprintf("  - {name: t%d, ingress: in, group: %q, scheme: %s, egresses: [unicast1, bare1, mid, bare2, unicast2, out]}\n", i, f.group, f.scheme)
	}
	for _, name := range []string{"in", "mid", "out"} {
		n.nodes[name] = n.Machine(name).StartNode(decider.Datapath())
	}
	n.Apply(t, "nodes:\n"+nodes+"links:\n"+links+"trees:\n"+trees)
	for _, node := range n.nodes {
		decider.Select(t, node.Client)
		node.AwaitLinks(t)
	}
	for _, device := range append([]string{"sender:eth0", "in:lan", "in:down", "mid:up", "out:up"}, tunnelExits...) {
		n.taps[device] = n.Tap(t, device)
	}
	// The first packets of a flow wait for plugins and elections, and the later ones take the fast path.
	for _, f := range slices.Repeat(tunnelFlows, 4) {
		n.cross(t, f, f.udp(0, 1, 100))
	}
	return n
}

// A datagramAt builds a datagram as it is with some TTL.
type datagramAt func(ttl uint8) []byte

const sentTTL = 9

func (f tunnelFlow) datagram(class uint8, id int, protocol layers.IPProtocol, transport gopacket.SerializableLayer, data []byte) datagramAt {
	return func(ttl uint8) []byte {
		var ip interface {
			gopacket.NetworkLayer
			gopacket.SerializableLayer
		} = &layers.IPv6{Version: 6, TrafficClass: class, NextHeader: protocol, HopLimit: ttl, SrcIP: f.source.AsSlice(), DstIP: f.group.AsSlice()}
		if f.group.Is4() {
			ip = &layers.IPv4{Version: 4, TOS: class, Id: uint16(id), Protocol: protocol, TTL: ttl, SrcIP: f.source.AsSlice(), DstIP: f.group.AsSlice()}
		}
		_ = transport.(interface {
			SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
		}).SetNetworkLayerForChecksum(ip) // it is IP
		return harness.Serialize(ip, transport, gopacket.Payload(data))
	}
}

func numberedData(id, size int) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint32(nil, uint32(id)), size/4+1)[:size]
}

func (f tunnelFlow) udp(class uint8, id, size int) datagramAt {
	return f.datagram(class, id, layers.IPProtocolUDP, &layers.UDP{SrcPort: 40000, DstPort: 40001}, numberedData(id, size))
}

const ethernetLen, ipv6Len, fragmentHeaderLen = 14, 40, 8

// behindOuter returns what follows a frame's outer IPv6 header and MRH, and its protocol. For a
// bare datagram, it returns that.
func behindOuter(frame []byte) ([]byte, layers.IPProtocol) {
	ip := frame[ethernetLen:]
	if frame[0]&1 != 0 {
		return ip, layers.IPProtocolIPv6
	}
	if rest := ip[ipv6Len:]; layers.IPProtocol(ip[6]) == layers.IPProtocolIPv6Routing {
		return rest[8*(int(rest[1])+1):], layers.IPProtocol(rest[0])
	}
	return ip[ipv6Len:], layers.IPProtocol(ip[6])
}

// arrived returns a tap's new frames, less those that are not IP and a client's ICMP errors.
func (n *tunnelNet) arrived(device string) [][]byte {
	return slices.DeleteFunc(n.taps[device].Drain(), func(frame []byte) bool {
		etherType := layers.EthernetType(binary.BigEndian.Uint16(frame[12:]))
		return etherType != layers.EthernetTypeIPv4 && (etherType != layers.EthernetTypeIPv6 || layers.IPProtocol(frame[ethernetLen+6]) == layers.IPProtocolICMPv6)
	})
}

func (n *tunnelNet) await(t *testing.T, device string, count int) (frames [][]byte) {
	t.Helper()
	for deadline := time.Now().Add(expect.Timeout); ; time.Sleep(time.Millisecond) {
		if frames = append(frames, n.arrived(device)...); len(frames) >= count {
			return frames
		}
		if time.Now().After(deadline) {
			t.Fatalf("%s got %d of %d frames; drops: %v", device, len(frames), count, n.drops(t))
		}
	}
}

// drops returns the counters of all nodes, as "node reason".
func (n *tunnelNet) drops(t *testing.T) map[string]uint64 {
	all := map[string]uint64{}
	for name, node := range n.nodes {
		for reason, count := range node.Drops(t) {
			all[name+" "+reason] = count
		}
	}
	return all
}

func (n *tunnelNet) awaitDrops(t *testing.T, counter string, want uint64) {
	t.Helper()
	expect.Eventually(t, fmt.Sprint(counter, " is ", want), func() bool { return n.drops(t)[counter] >= want })
	expect.Named(t, counter, n.drops(t)[counter], want)
}

// send forgets what the taps have seen, and sends datagrams from the sender.
func (n *tunnelNet) send(t *testing.T, datagrams ...datagramAt) {
	n.forget()
	sender := n.taps["sender:eth0"]
	var frames [][]byte
	for _, d := range datagrams {
		frames = append(frames, sender.Multicast(d(sentTTL)))
	}
	sender.Send(t, frames...)
}

func (n *tunnelNet) forget() {
	for _, tap := range n.taps {
		tap.Drain()
	}
}

// cross sends datagrams, and checks that each leaves by every exit.
func (n *tunnelNet) cross(t *testing.T, f tunnelFlow, datagrams ...datagramAt) {
	t.Helper()
	n.send(t, datagrams...)
	n.expectAt(t, f, tunnelExits, datagrams...)
}

// expectAt checks that each device gets exactly these datagrams, byte for byte, in any order.
func (n *tunnelNet) expectAt(t *testing.T, f tunnelFlow, devices []string, datagrams ...datagramAt) {
	t.Helper()
	var want [][]byte
	for _, d := range datagrams {
		want = append(want, d(sentTTL-1))
	}
	slices.SortFunc(want, bytes.Compare)
	for _, device := range devices {
		got := n.await(t, device, len(want))
		for i := range got {
			got[i], _ = behindOuter(got[i])
		}
		slices.SortFunc(got, bytes.Compare)
		if !slices.EqualFunc(got, want, bytes.Equal) {
			t.Fatalf("%v at %s: %d datagrams are not the %d expected. The first is\n%x, and should be\n%x", f.group, device, len(got), len(want), got[0], want[0])
		}
	}
}

// An MRH copy after a bare IPv4 one is where the kernel's note of the protocol can go stale.
func testFilterProtocol(t *testing.T, n *tunnelNet) {
	const count = 5
	for _, node := range []string{"in", "mid"} {
		m := n.Machine(node)
		for _, protocol := range []string{"ip", "ipv6"} {
			n.Cable(node+":as"+protocol, "mirror:"+node+protocol)
			n.taps[node+protocol] = n.Tap(t, "mirror:"+node+protocol)
			for _, device := range []string{"bare", "unicast", "down"} {
				m.Run(t, "tc qdisc replace dev %[1]s clsact; tc filter add dev %[1]s egress protocol %[2]s u32 match u32 0 0 action mirred egress mirror dev as%[2]s", device, protocol)
				t.Cleanup(func() { m.Run(t, "tc filter del dev %s egress", device) })
			}
		}
	}
	for _, f := range tunnelFlows {
		n.cross(t, f, slices.Repeat([]datagramAt{f.udp(0, 1, 100)}, count)...)
		for _, node := range []string{"in", "mid"} {
			want := map[string]int{"ipv6": 3 * count}
			if f.group.Is4() {
				want = map[string]int{"ip": count, "ipv6": 2 * count}
			}
			for _, protocol := range []string{"ip", "ipv6"} {
				expect.Named(t, fmt.Sprint(f.group, " copies that match ", protocol, " at ", node), len(n.await(t, node+protocol, want[protocol])), want[protocol])
			}
		}
	}
}
