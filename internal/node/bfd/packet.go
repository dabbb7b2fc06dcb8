// Package bfd is single-hop Bidirectional Forwarding Detection over IPv6 (RFC 5880 and 5881), in
// asynchronous mode, without echo or authentication. Sessions and their table do no I/O and
// read no clock. A Monitor runs them on a packet socket.
package bfd

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

// A State is that of one end of a session.
type State uint8

// The states, as on the wire.
const (
	AdminDown State = iota
	Down
	Init
	Up
)

// A Diagnostic says why a session went down.
type Diagnostic uint8

// The diagnostics that a node gives, as on the wire.
const (
	noDiagnostic         Diagnostic = 0
	detectionTimeExpired Diagnostic = 1
	neighborSignaledDown Diagnostic = 3
	pathDown             Diagnostic = 5
	administrativelyDown Diagnostic = 7
)

// String returns the RFC's name for the diagnostic, and nothing for none.
func (d Diagnostic) String() string {
	return map[Diagnostic]string{
		detectionTimeExpired: "control detection time expired", neighborSignaledDown: "neighbor signaled session down",
		pathDown: "path down", administrativelyDown: "administratively down",
	}[d]
}

// Flags of a control packet.
const (
	flagPoll          = 0x20
	flagFinal         = 0x10
	flagIndependent   = 0x08 // of the control plane
	flagAuthenticated = 0x04
	flagDemand        = 0x02
	flagMultipoint    = 0x01
)

const (
	version    = 1
	controlLen = 24

	udpPort         = 3784
	firstSourcePort = 49152
	protocolUDP     = 17
	hopLimit        = 255  // which no packet that has crossed a router can have
	trafficClass    = 0xc0 // CS6, network control

	// Offsets in a frame.
	sourceMACAt  = 6
	nextHeaderAt = packet.EthernetLen + 6
	hopLimitAt   = packet.EthernetLen + 7
	sourceAt     = packet.EthernetLen + 8
	udpAt        = packet.EthernetLen + packet.IPv6Len
	udpLen       = 8
	checksumAt   = 6 // in the UDP header
)

var be = binary.BigEndian

// A control is a control packet (RFC 5880, section 4.1).
type control struct {
	diagnostic            Diagnostic
	state                 State
	flags, multiplier     uint8
	mine, yours           uint32 // the discriminators
	desiredTx, requiredRx time.Duration
}

func (c control) appendTo(b []byte) []byte {
	const noEcho = 0
	b = append(b, version<<5|byte(c.diagnostic), byte(c.state)<<6|c.flags, c.multiplier, controlLen)
	for _, word := range [...]uint32{c.mine, c.yours, uint32(c.desiredTx.Microseconds()), uint32(c.requiredRx.Microseconds()), noEcho} {
		b = be.AppendUint32(b, word)
	}
	return b
}

// parseControl makes the checks of RFC 5880, section 6.8.6, that need no session.
func parseControl(b []byte) (c control, ok bool) {
	if len(b) < controlLen || b[0]>>5 != version || b[3] < controlLen || int(b[3]) > len(b) {
		return c, false
	}
	c = control{
		diagnostic: Diagnostic(b[0] & 0x1f), state: State(b[1] >> 6), flags: b[1] & 0x3f, multiplier: b[2],
		mine: be.Uint32(b[4:]), yours: be.Uint32(b[8:]),
		desiredTx: time.Duration(be.Uint32(b[12:])) * time.Microsecond, requiredRx: time.Duration(be.Uint32(b[16:])) * time.Microsecond,
	}
	return c, c.multiplier != 0 && c.mine != 0 && c.flags&(flagAuthenticated|flagMultipoint) == 0 && (c.yours != 0 || c.state <= Down)
}

// appendFrame wraps a control packet for the neighbor. Each session has a UDP source port of its own.
func appendFrame(b []byte, to Neighbor, p Path, c control) []byte {
	const etherTypeIPv6 = 0x86dd
	start, source, destination := len(b), p.Source.As16(), p.Destination.As16()
	b = append(append(b, to.MAC[:]...), p.SourceMAC[:]...)
	b = be.AppendUint32(be.AppendUint16(b, etherTypeIPv6), 6<<28|trafficClass<<20)
	b = append(be.AppendUint16(b, udpLen+controlLen), protocolUDP, hopLimit)
	b = append(append(b, source[:]...), destination[:]...)
	for _, field := range [...]uint16{firstSourcePort | uint16(c.mine), udpPort, udpLen + controlLen, pseudoHeaderSum(b[start:], udpLen+controlLen)} {
		b = be.AppendUint16(b, field)
	}
	b = c.appendTo(b)
	packet.FinishChecksum(b[start+udpAt:], checksumAt)
	return b
}

// parseFrame reads a frame that has a UDP header, and may overwrite it.
func parseFrame(frame []byte) (c control, ok bool) {
	udp := frame[udpAt:]
	length := be.Uint16(udp[4:])
	if frame[hopLimitAt] != hopLimit || length < udpLen || int(length) > len(udp) {
		return c, false
	}
	// Across a virtual link, a checksum that the sender left to its device arrives unfinished.
	if got, unfinished := be.Uint16(udp[checksumAt:]), pseudoHeaderSum(frame, length); got != unfinished {
		be.PutUint16(udp[checksumAt:], unfinished)
		if packet.FinishChecksum(udp[:length], checksumAt); got != be.Uint16(udp[checksumAt:]) {
			return c, false
		}
	}
	return parseControl(udp[udpLen:length])
}

func sourceOf(frame []byte) ([6]byte, netip.Addr) {
	return [6]byte(frame[sourceMACAt:]), netip.AddrFrom16([16]byte(frame[sourceAt:]))
}

func pseudoHeaderSum(frame []byte, length uint16) uint16 {
	sum := uint32(length) + protocolUDP
	for at := sourceAt; at < udpAt; at += 2 {
		sum += uint32(be.Uint16(frame[at:]))
	}
	sum = sum&0xffff + sum>>16
	return uint16(sum + sum>>16)
}
