package membership

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
)

const (
	macLen      = 6
	ethernetLen = 14

	// Router Alert's option type, and the length of an IP header that carries it.
	ipv4RouterAlert, ipv4AlertLen = 148, 24
	ipv6RouterAlert, ipv6AlertLen = 5, 48

	ipv6PadN            = 1
	internetworkControl = 0xc0
)

var (
	errNotMembership = errors.New("neither IGMP nor MLD")
	errChecksum      = errors.New("wrong checksum")
	errHopLimit      = errors.New("the TTL or hop limit is not 1")
	errFragment      = errors.New("fragmented")
	errNoAlert       = errors.New("no Router Alert option")
	errNotLinkLocal  = errors.New("the source is not link-local")
)

// parse checks and reads an Ethernet frame. With an error, the message holds at
// most the sender.
func parse(frame []byte) (message, error) {
	if len(frame) < ethernetLen {
		return message{}, errTruncated
	}
	f, unwrap, destinationAt, allRouters := igmpFormat, unwrapIGMP, 16, allRouters4
	switch layers.EthernetType(binary.BigEndian.Uint16(frame[2*macLen:])) {
	case layers.EthernetTypeIPv4:
	case layers.EthernetTypeIPv6:
		f, unwrap, destinationAt, allRouters = mldFormat, unwrapMLD, 24, allRouters6
	default:
		return message{}, errNotMembership
	}
	from, body, err := unwrap(frame[ethernetLen:])
	if err != nil {
		return message{from: from}, err
	}
	m, err := f.decode(body)
	switch {
	case err != nil:
	// On a layer-3 device, a host may never get a link-local address.
	case from == netip.IPv6Unspecified() && (m.records == nil || [macLen]byte(frame[macLen:]) != afpacket.StandInMAC(from)):
		// Every host reports its link-local groups from :: until it has an address, which is no error.
		if m.records == nil || slices.ContainsFunc(m.records, func(r record) bool { return !linkLocal(r.group) }) {
			err = errNotLinkLocal
		}
	case m.solicitation && f.addr(frame[ethernetLen+destinationAt:]) != allRouters:
		err = errNotToAllRouters
	default:
		m.from = from
		return m, nil
	}
	return message{from: from}, err
}

// unwrapIGMP does not insist on Router Alert, which old hosts leave out.
func unwrapIGMP(packet []byte) (from netip.Addr, body []byte, err error) {
	var ip layers.IPv4
	if err := ip.DecodeFromBytes(packet, gopacket.NilDecodeFeedback); err != nil {
		return from, nil, err
	}
	switch {
	case ip.Version != 4 || ip.Protocol != layers.IPProtocolIGMP:
		err = errNotMembership
	case int(ip.Length) > len(packet):
		err = errTruncated
	case ip.Flags&layers.IPv4MoreFragments != 0 || ip.FragOffset != 0:
		err = errFragment
	case checksum(ip.Contents, 0) != 0 || checksum(ip.Payload, 0) != 0:
		err = errChecksum
	case ip.TTL != 1:
		err = errHopLimit
	}
	return igmpFormat.addr(ip.SrcIP), ip.Payload, err
}

func unwrapMLD(packet []byte) (from netip.Addr, body []byte, err error) {
	var ip layers.IPv6
	if err := ip.DecodeFromBytes(packet, gopacket.NilDecodeFeedback); err != nil {
		return from, nil, err
	}
	from = mldFormat.addr(ip.SrcIP)
	isAlert := func(o *layers.IPv6HopByHopOption) bool { return o.OptionType == ipv6RouterAlert }
	switch {
	case ip.Version != 6 || ip.NextLayerType() != layers.LayerTypeICMPv6:
		err = errNotMembership
	case len(ip.Contents)+int(ip.Length) > len(packet):
		err = errTruncated
	case checksum(ip.Payload, pseudoHeader(&ip, ip.Payload)) != 0:
		err = errChecksum
	case ip.HopLimit != 1:
		err = errHopLimit
	case ip.HopByHop == nil || !slices.ContainsFunc(ip.HopByHop.Options, isAlert):
		err = errNoAlert
	case from.Is4In6() || !from.IsLinkLocalUnicast() && !from.IsUnspecified():
		err = errNotLinkLocal
	}
	return from, ip.Payload, err
}

// frames returns a query as Ethernet frames: several if its sources exceed the MTU.
func (q query) frames(dev Device, from netip.Addr) ([][]byte, error) {
	f, wrap, headerLen, to := mldFormat, wrapMLD, ipv6AlertLen, netip.IPv6LinkLocalAllNodes()
	if from.Is4() {
		f, wrap, headerLen, to = igmpFormat, wrapIGMP, ipv4AlertLen, netip.AddrFrom4([4]byte{224, 0, 0, 1})
	}
	if q.group.IsValid() {
		to = q.group
	}
	perFrame := max(1, (dev.MTU-headerLen-f.groupAt-f.addrLen-queryTailLen)/f.addrLen)
	var frames [][]byte
	for rest := q.sources; len(frames) == 0 || len(rest) > 0; rest = rest[len(q.sources):] {
		q.sources = rest[:min(perFrame, len(rest))]
		frame, err := wrap(dev.MAC, from, to, f.encodeQuery(q))
		if err != nil {
			return nil, fmt.Errorf("cannot build a query: %w", err)
		}
		frames = append(frames, frame)
	}
	return frames, nil
}

// wrapIGMP fills in a message's checksum and puts it in a frame.
func wrapIGMP(mac net.HardwareAddr, from, to netip.Addr, body []byte) ([]byte, error) {
	binary.BigEndian.PutUint16(body[2:], checksum(body, 0))
	g := to.As4()
	return serialize(
		&layers.Ethernet{SrcMAC: mac, DstMAC: []byte{0x01, 0x00, 0x5e, g[1] & 0x7f, g[2], g[3]}, EthernetType: layers.EthernetTypeIPv4},
		&layers.IPv4{
			Version: 4, TOS: internetworkControl, Flags: layers.IPv4DontFragment, TTL: 1, Protocol: layers.IPProtocolIGMP,
			SrcIP: from.AsSlice(), DstIP: g[:],
			Options: []layers.IPv4Option{{OptionType: ipv4RouterAlert, OptionLength: 4, OptionData: []byte{0, 0}}},
		},
		gopacket.Payload(body))
}

// wrapMLD fills in a message's checksum and puts it in a frame.
func wrapMLD(mac net.HardwareAddr, from, to netip.Addr, body []byte) ([]byte, error) {
	g := to.As16()
	// The padding is explicit because gopacket computes its length wrongly.
	options := &layers.IPv6HopByHop{Options: []*layers.IPv6HopByHopOption{
		{OptionType: ipv6RouterAlert, OptionData: []byte{0, 0}},
		{OptionType: ipv6PadN},
	}}
	options.NextHeader = layers.IPProtocolICMPv6
	ip := &layers.IPv6{Version: 6, TrafficClass: internetworkControl, HopLimit: 1, SrcIP: from.AsSlice(), DstIP: g[:], HopByHop: options}
	binary.BigEndian.PutUint16(body[2:], checksum(body, pseudoHeader(ip, body)))
	return serialize(
		&layers.Ethernet{SrcMAC: mac, DstMAC: append([]byte{0x33, 0x33}, g[12:]...), EthernetType: layers.EthernetTypeIPv6},
		ip, gopacket.Payload(body))
}

func serialize(stack ...gopacket.SerializableLayer) ([]byte, error) {
	buf := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...)
	return buf.Bytes(), err
}

// checksum returns the Internet checksum of b, which is zero if b includes a correct
// checksum field.
func checksum(b []byte, initial uint32) uint16 {
	return gopacket.FoldChecksum(gopacket.ComputeChecksum(b, initial))
}

func pseudoHeader(ip *layers.IPv6, body []byte) uint32 {
	sum := uint32(len(body)) + uint32(layers.IPProtocolICMPv6)
	return gopacket.ComputeChecksum(ip.DstIP, gopacket.ComputeChecksum(ip.SrcIP, sum))
}
