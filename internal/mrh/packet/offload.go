package packet

import "iter"

// onesSum adds b to an Internet checksum in progress (RFC 1071).
func onesSum(sum uint64, b []byte) uint64 {
	for ; len(b) >= 4; b = b[4:] {
		sum += uint64(be.Uint32(b))
	}
	var tail [4]byte
	copy(tail[:], b)
	return sum + uint64(be.Uint32(tail[:]))
}

func fold(sum uint64) uint16 {
	for sum > 0xffff {
		sum = sum&0xffff + sum>>16
	}
	return uint16(sum)
}

// FinishChecksum completes a checksum that the sender left to its network device. The field at offset holds
// the sum of the pseudo-header, and b is all that the checksum covers.
func FinishChecksum(b []byte, offset int) bool {
	if offset+2 > len(b) {
		return false
	}
	sum := ^fold(onesSum(0, b))
	if sum == 0 {
		sum = 0xffff // to UDP, zero means no checksum
	}
	be.PutUint16(b[offset:], sum)
	return true
}

// setLength makes the IP header agree with len(d).
func (d Datagram) setLength() {
	if !d.IsIPv4() {
		be.PutUint16(d[4:], uint16(len(d)-IPv6Len))
		return
	}
	be.PutUint16(d[2:], uint16(len(d)))
	be.PutUint16(d[10:], 0)
	be.PutUint16(d[10:], ^fold(onesSum(0, d[:d.ipv4HeaderLen()])))
}

// Transport returns the protocol and the offset of what follows the IP header and its options.
// The offset may lie beyond the end.
func (d Datagram) Transport() (protocol uint8, at int) {
	if d.IsIPv4() {
		return d[9], d.ipv4HeaderLen()
	}
	protocol, at = d[6], IPv6Len
	for (protocol == protoHopByHop || protocol == protoDestination) && at+2 <= len(d) {
		protocol, at = d[at], at+extensionLen(d[at:])
	}
	return protocol, at
}

// headersLen returns where the data of a UDP or TCP datagram starts, or else 0.
func (d Datagram) headersLen() int {
	switch protocol, at := d.Transport(); {
	case protocol == ProtoUDP:
		return at + udpLen
	case protocol == ProtoTCP && at+tcpLen <= len(d) && 4*int(d[at+12]>>4) >= tcpLen:
		return at + 4*int(d[at+12]>>4)
	}
	return 0
}

// CanSegment reports whether d is UDP or TCP, with data.
func (d Datagram) CanSegment() bool {
	n := d.headersLen()
	return n > 0 && n < len(d)
}

// Segments does segmentation offload on a datagram that CanSegment, which also undoes receive
// offload: it yields one datagram for each size bytes of data. Each is built in scratch, which
// must be as long as d.
func (d Datagram) Segments(size int, scratch []byte) iter.Seq[Datagram] {
	return func(yield func(Datagram) bool) {
		protocol, transportAt := d.Transport()
		headers, data := d[:d.headersLen()], d[d.headersLen():]
		for at := 0; at < len(data); at += size {
			end := min(at+size, len(data))
			segment := Datagram(append(append(scratch[:0], headers...), data[at:end]...))
			addresses := segment[8:]
			if d.IsIPv4() {
				be.PutUint16(segment[4:], be.Uint16(d[4:])+uint16(at/size))
				addresses = segment[12:ipv4Len]
			} else {
				addresses = addresses[:32]
			}
			segment.setLength()

			transport, checksumAt := segment[transportAt:], 6
			if protocol == ProtoUDP {
				be.PutUint16(transport[4:], uint16(len(transport)))
			} else {
				advanceTCP(transport, at, end == len(data))
				checksumAt = 16
			}
			be.PutUint16(transport[checksumAt:], fold(onesSum(uint64(protocol)+uint64(len(transport)), addresses)))
			FinishChecksum(transport, checksumAt)
			if !yield(segment) {
				return
			}
		}
	}
}

// advanceTCP turns a copy of the unsegmented packet's TCP header into the header of the segment whose data
// starts at an offset.
func advanceTCP(tcp []byte, offset int, last bool) {
	const flagsAt, fin, psh, cwr = 13, 0x01, 0x08, 0x80
	be.PutUint32(tcp[4:], be.Uint32(tcp[4:])+uint32(offset))
	if offset > 0 {
		tcp[flagsAt] &^= cwr
	}
	if !last {
		tcp[flagsAt] &^= fin | psh
	}
}
