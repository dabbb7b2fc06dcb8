package afpacket

import (
	"encoding/binary"
	"net/netip"
)

// A layer-3 device, such as tun, WireGuard or GRE, carries IP packets with no Ethernet header.
// Its packets get a stand-in header when they are read, and lose theirs when they are sent, so
// that all other code sees only Ethernet frames.

const ethernetLen = 14

// Layer3MAC is the address of every layer-3 device. No Ethernet device can have it.
var Layer3MAC = [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// StandInMAC tells the machines behind a layer-3 device apart, by their IP addresses.
// add_ethernet in the kernel datapath must agree with this.
func StandInMAC(address netip.Addr) [6]byte {
	var hash uint32
	for b := address.AsSlice(); len(b) > 0; b = b[4:] {
		hash = hash*0x9e3779b1 + binary.BigEndian.Uint32(b)
	}
	mac := [6]byte{0x02}
	binary.BigEndian.PutUint32(mac[2:], hash)
	return mac
}

// PutStandIn writes the Ethernet header of a frame whose rest came from a layer-3 device.
// If that is no IP packet, the EtherType is 0.
func PutStandIn(frame []byte) {
	var source netip.Addr
	var etherType uint16
	isMulticast := false
	switch ip := frame[ethernetLen:]; {
	case len(ip) >= 20 && ip[0]>>4 == 4:
		source, etherType, isMulticast = netip.AddrFrom4([4]byte(ip[12:])), 0x0800, ip[16]>>4 == 0xe
	case len(ip) >= 40 && ip[0]>>4 == 6:
		source, etherType, isMulticast = netip.AddrFrom16([16]byte(ip[8:])), 0x86dd, ip[24] == 0xff
	}
	to := [6]byte{0x02}
	if isMulticast {
		to[0] |= 1
	}
	*(*[6]byte)(frame), *(*[6]byte)(frame[6:]) = to, StandInMAC(source)
	binary.BigEndian.PutUint16(frame[12:], etherType)
}

// OnWire returns what to give a device for a frame that has the device's address as its source.
func OnWire(frame []byte) []byte {
	if [6]byte(frame[6:]) == Layer3MAC {
		return frame[ethernetLen:]
	}
	return frame
}
