//go:build linux

package harness

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
)

// A Tap is a packet socket on one device. It sends frames, and reads those that
// arrive. Frames are built with gopacket, not with the code under test.
type Tap struct {
	MAC net.HardwareAddr
	fd  int
}

// OpenTap opens a Tap that lasts as long as the test.
func OpenTap(tb testing.TB, end netns.End) *Tap {
	tb.Helper()
	tap := new(Tap)
	expect.NoError(tb, end.Namespace.Device(end.Device, func(link netlink.Link) error {
		fd, err := afpacket.Open(64 << 20)
		if err != nil {
			return err
		}
		tap.MAC, tap.fd = link.Attrs().HardwareAddr, fd
		tb.Cleanup(func() { go unix.Close(fd) }) // closing takes an RCU grace period
		return afpacket.Bind(fd, unix.ETH_P_ALL, link.Attrs().Index)
	}))
	return tap
}

// Send sends frames.
func (tap *Tap) Send(tb testing.TB, frames ...[]byte) {
	tb.Helper()
	for _, frame := range frames {
		if _, err := unix.Write(tap.fd, frame); err != nil {
			tb.Fatal(err)
		}
	}
}

// Drain returns the frames that have arrived since the last call, less neighbor and
// router discovery, group membership, BFD, and the nodes' hellos, sessions and markers.
func (tap *Tap) Drain() [][]byte { return slices.DeleteFunc(tap.DrainAll(), IsLinkControl) }

// DrainAll returns every frame that has arrived since the last call.
func (tap *Tap) DrainAll() [][]byte {
	var frames [][]byte
	buffer := make([]byte, 1<<17)
	for {
		n, _, err := unix.Recvfrom(tap.fd, buffer, unix.MSG_DONTWAIT)
		if err != nil {
			return frames
		}
		frames = append(frames, slices.Clone(buffer[:n]))
	}
}

// Await returns at least n frames, as Drain does.
func (tap *Tap) Await(tb testing.TB, n int) [][]byte {
	tb.Helper()
	var frames [][]byte
	expect.Eventually(tb, fmt.Sprint(n, " frames have arrived"), func() bool {
		frames = append(frames, tap.Drain()...)
		return len(frames) >= n
	})
	return frames
}

// IsLinkControl reports whether a frame is one that Drain leaves out.
func IsLinkControl(frame []byte) bool {
	const helloType = 0x88b5
	const firstLinkControl = 130 // MLD query; neighbor discovery follows
	p := Parse(frame)
	if v6, ok := p.NetworkLayer().(*layers.IPv6); ok && v6.NextHeader == layers.IPProtocolIPv6Routing {
		return false
	}
	if isBFDOrSession(p) || IsMarker(frame) {
		return true
	}
	if icmp, ok := p.Layer(layers.LayerTypeICMPv6).(*layers.ICMPv6); ok {
		const unused = 4 // bytes before the packet that an error quotes
		if icmp.TypeCode.Type() == layers.ICMPv6TypeDestinationUnreachable && len(icmp.Payload) > unused {
			return isBFDOrSession(gopacket.NewPacket(icmp.Payload[unused:], layers.LayerTypeIPv6, gopacket.Default))
		}
		return icmp.TypeCode.Type() >= firstLinkControl
	}
	if v4, ok := p.NetworkLayer().(*layers.IPv4); ok {
		return v4.Protocol == layers.IPProtocolIGMP
	}
	eth, ok := p.LinkLayer().(*layers.Ethernet)
	return ok && (eth.EthernetType == layers.EthernetTypeARP || eth.EthernetType == helloType)
}

// IsMarker reports whether a frame is one by which nodes measure a link's loss.
func IsMarker(frame []byte) bool {
	const nextHeaderAt, magicAt = 14 + 6, 14 + 40 + 4
	return len(frame) > magicAt && frame[nextHeaderAt] == byte(layers.IPProtocolIPv6Destination) && bytes.HasPrefix(frame[magicAt:], []byte("MRL"))
}

func isBFDOrSession(p gopacket.Packet) bool {
	const bfdPort = 3784
	switch l := p.TransportLayer().(type) {
	case *layers.UDP:
		return l.DstPort == bfdPort || l.DstPort == session.Port
	case *layers.TCP:
		return l.DstPort == session.Port || l.SrcPort == session.Port
	}
	return false
}

// Parse decodes a frame.
func Parse(frame []byte) gopacket.Packet {
	return gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
}

// A Neighbor sends MRH packets to a node, as the node at the far end of a link would.
type Neighbor struct {
	*Tap
	// To is the node's MAC address.
	To                  net.HardwareAddr
	Source, Destination netip.Addr
	HopLimit            uint8
}

// Neighbor taps from's end of its link to a node.
func (l *Lab) Neighbor(tb testing.TB, from, to string) *Neighbor {
	tb.Helper()
	near, far := l.End(tb, from, to), l.End(tb, to, from)
	n := &Neighbor{Tap: OpenTap(tb, near.End), Source: near.Address, Destination: far.Address, HopLimit: 64}
	expect.NoError(tb, far.Namespace.Device(far.Device, func(link netlink.Link) error { n.To = link.Attrs().HardwareAddr; return nil }))
	return n
}

// Frame returns an IPv6 packet with a routing header and what follows it.
func (n *Neighbor) Frame(header, payload []byte) []byte {
	return Serialize(
		&layers.Ethernet{SrcMAC: n.MAC, DstMAC: n.To, EthernetType: layers.EthernetTypeIPv6},
		&layers.IPv6{Version: 6, NextHeader: layers.IPProtocolIPv6Routing, HopLimit: n.HopLimit, SrcIP: n.Source.AsSlice(), DstIP: n.Destination.AsSlice()},
		gopacket.Payload(slices.Concat(header, payload)))
}

// Serialize writes out layers with their lengths and checksums.
func Serialize(parts ...gopacket.SerializableLayer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, parts...); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

// Datagram returns UDP to the UDP port of a stream, in IPv4 or IPv6.
func Datagram(source, group netip.Addr, payload []byte) []byte {
	udp := &layers.UDP{SrcPort: 40000, DstPort: traffic.Port}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolUDP, HopLimit: traffic.TTL, SrcIP: source.AsSlice(), DstIP: group.AsSlice()}
	if group.Is4() {
		ip = &layers.IPv4{Version: 4, Protocol: layers.IPProtocolUDP, TTL: traffic.TTL, SrcIP: source.AsSlice(), DstIP: group.AsSlice()}
	}
	_ = udp.SetNetworkLayerForChecksum(ip) // it is IP
	return Serialize(ip, udp, gopacket.Payload(payload))
}

// Multicast frames a datagram for its group, as a host would.
func (tap *Tap) Multicast(datagram []byte) []byte {
	eth := &layers.Ethernet{SrcMAC: tap.MAC}
	if datagram[0]>>4 == 4 {
		eth.EthernetType, eth.DstMAC = layers.EthernetTypeIPv4, net.HardwareAddr{1, 0, 0x5e, datagram[17] & 0x7f, datagram[18], datagram[19]}
	} else {
		eth.EthernetType, eth.DstMAC = layers.EthernetTypeIPv6, append(net.HardwareAddr{0x33, 0x33}, datagram[36:40]...)
	}
	return Serialize(eth, gopacket.Payload(datagram))
}

// TapHost opens a Tap on a node's host.
func (l *Lab) TapHost(tb testing.TB, node string) *Tap {
	tb.Helper()
	return OpenTap(tb, netns.End{Namespace: l.HostOf(node).Namespace, Device: lab.HostDevice})
}
