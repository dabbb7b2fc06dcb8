package packet

import (
	"net/netip"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// InitialHopLimit is the outer hop limit as a packet leaves its ingress.
const InitialHopLimit = 255

// maxExtensionHeaders is how deep FindMRH looks.
const maxExtensionHeaders = 4

// An Outer is what the copies of a packet share of their outer IPv6 header.
type Outer struct {
	// Prefix is the version, traffic class and flow label.
	Prefix   uint32
	HopLimit uint8
	Source   [16]byte
}

// NewOuter returns the outer header that an ingress gives a datagram.
func NewOuter(d Datagram, source [16]byte) Outer {
	flow := d.Flow()
	return Outer{
		Prefix:   6<<28 | uint32(d.trafficClass())<<20 | FlowLabel(flow.Source, flow.Group),
		HopLimit: InitialHopLimit,
		Source:   source,
	}
}

// FlowLabel hashes a source and group with FNV-1a, by words. It leaves out the
// ports, so that a datagram's fragments share its path.
func FlowLabel(source, group netip.Addr) uint32 {
	h := uint32(2166136261)
	for _, address := range [...][16]byte{source.As16(), group.As16()} {
		for i := 0; i < len(address); i += 4 {
			h = (h ^ be.Uint32(address[i:])) * 16777619
		}
	}
	return max((h^h>>20)&0xfffff, 1)
}

// FlowLabel returns the header's flow label.
func (o *Outer) FlowLabel() uint32 { return o.Prefix & 0xfffff }

// Put writes the IPv6 header at the start of b, whose rest is its payload.
func (o *Outer) Put(b []byte, nextHeader uint8, destination [16]byte) {
	o.PutHead(b, len(b), nextHeader, destination)
}

// PutHead is Put for a packet of the given length, of which b holds only the start.
func (o *Outer) PutHead(b []byte, length int, nextHeader uint8, destination [16]byte) {
	be.PutUint32(b, o.Prefix)
	be.PutUint16(b[4:], uint16(length-IPv6Len))
	b[6], b[7] = nextHeader, o.HopLimit
	*(*[16]byte)(b[8:]), *(*[16]byte)(b[24:]) = o.Source, destination
}

// FindMRH searches an IPv6 packet's leading extension headers for a routing header whose type satisfies isMRH,
// and returns that type. The packet may be malformed.
func FindMRH(ip []byte, isMRH *[256]bool) (routingType uint8, found bool) {
	if len(ip) < IPv6Len {
		return 0, false
	}
	next, at := ip[6], IPv6Len
	for range maxExtensionHeaders {
		if next != ProtoRouting && next != protoHopByHop && next != protoDestination || at+3 > len(ip) {
			break
		}
		if next == ProtoRouting && isMRH[ip[at+2]] {
			return ip[at+2], true
		}
		next, at = ip[at], at+extensionLen(ip[at:])
	}
	return 0, false
}

func extensionLen(header []byte) int { return sdk.HeaderUnit * (int(header[1]) + 1) }

// Destination returns the destination of a packet in which FindMRH found one.
func Destination(ip []byte) netip.Addr { return netip.AddrFrom16([16]byte(ip[24:])) }

// An MRH is a packet taken apart around its routing header.
type MRH struct {
	Outer   Outer
	Header  []byte
	Payload []byte
}

// ParseMRH takes apart an IPv6 packet whose first extension header is a routing header.
func ParseMRH(ip []byte) (MRH, bool) {
	d, ok := ParseDatagram(ip, ProtoIPv6)
	if !ok || d[6] != ProtoRouting || len(d) < IPv6Len+sdk.HeaderUnit {
		return MRH{}, false
	}
	end := IPv6Len + extensionLen(d[IPv6Len:])
	if end > len(d) {
		return MRH{}, false
	}
	return MRH{
		Outer:  Outer{Prefix: be.Uint32(d), HopLimit: d[7], Source: [16]byte(d[8:])},
		Header: d[IPv6Len:end], Payload: d[end:],
	}, true
}

// Unwrap returns the packet without its first MRH, if a second routing header follows, as on a
// backup path.
func (m *MRH) Unwrap() (MRH, bool) {
	if m.Header[0] != ProtoRouting || len(m.Payload) < sdk.HeaderUnit || extensionLen(m.Payload) > len(m.Payload) {
		return MRH{}, false
	}
	end := extensionLen(m.Payload)
	return MRH{Outer: m.Outer, Header: m.Payload[:end], Payload: m.Payload[end:]}, true
}
