package packet

import "iter"

const (
	dontFragment   = 0x4000
	moreFragments  = 0x2000
	fragmentOffset = 0x1fff

	icmpLen = 8
)

// MinIPv6MTU is the size that every IPv6 link must carry, and so every tunnel (RFC 2473, section 7.1).
const MinIPv6MTU = 1280

// PathLimits are what an ingress has learned of the sizes that a tree can carry. Zero means not known.
type PathLimits struct {
	// MTU is that of the narrowest link between two of its nodes.
	MTU int
	// Whole is the largest datagram that every egress can reassemble and deliver.
	Whole int
	// SomeReassemble is set if any egress can reassemble more than MinIPv6MTU bytes. Earlier releases cannot.
	SomeReassemble bool
}

// Narrow returns a link's MTU, lowered to the path's.
func (p PathLimits) Narrow(mtu int) int {
	if p.MTU == 0 {
		return mtu
	}
	return min(mtu, p.MTU)
}

// CanFragment reports whether a router may cut d to fit mtu.
func (d Datagram) CanFragment(mtu int) bool {
	if !d.IsIPv4() {
		return false
	}
	flags := be.Uint16(d[6:])
	end := 8*int(flags&fragmentOffset) + len(d)
	// A fresh checksum must not hide a damaged header.
	sound := fold(onesSum(0, d[:d.ipv4HeaderLen()])) == 0xffff
	return flags&dontFragment == 0 && mtu >= d.ipv4HeaderLen()+8 && end <= 0xffff && sound
}

// Fragments cuts a datagram that CanFragment (RFC 791, section 3.2). Each piece
// is built in scratch, which must hold mtu bytes.
func (d Datagram) Fragments(mtu int, scratch []byte) iter.Seq[Datagram] {
	return func(yield func(Datagram) bool) {
		header, payload := d[:d.ipv4HeaderLen()], d[d.ipv4HeaderLen():]
		size := (mtu - len(header)) &^ 7
		for at := 0; at < len(payload); at += size {
			end := min(at+size, len(payload))
			piece := Datagram(append(append(scratch[:0], header...), payload[at:end]...))
			flags := be.Uint16(d[6:]) + uint16(at/8)
			if end < len(payload) {
				flags |= moreFragments
			}
			be.PutUint16(piece[6:], flags)
			if at > 0 {
				blankUncopiedOptions(piece[ipv4Len:len(header)])
			}
			piece.setLength()
			if !yield(piece) {
				return
			}
		}
	}
}

// blankUncopiedOptions turns the options that belong in the first fragment alone into padding.
func blankUncopiedOptions(options []byte) {
	const end, noOperation, copied = 0, 1, 0x80
	for len(options) > 1 && options[0] != end {
		n := 1
		if options[0] != noOperation {
			n = min(max(int(options[1]), 2), len(options))
		}
		if options[0]&copied == 0 {
			for i := range n {
				options[i] = noOperation
			}
		}
		options = options[n:]
	}
}

// TooBigLen returns the length of the packet that PutTooBig writes for d.
func (d Datagram) TooBigLen() int { return min(IPv6Len+icmpLen+len(d), MinIPv6MTU) }

// PutTooBig fills b with an ICMPv6 Packet Too Big for the sender of d (RFC 4443, section 3.2).
func (d Datagram) PutTooBig(b []byte, source [16]byte, mtu int) {
	const typeTooBig, hopLimit = 2, 64
	outer := Outer{Prefix: 6 << 28, HopLimit: hopLimit, Source: source}
	outer.Put(b, protoICMPv6, [16]byte(d[8:]))
	icmp := b[IPv6Len:]
	icmp[0], icmp[1] = typeTooBig, 0
	be.PutUint16(icmp[2:], fold(onesSum(protoICMPv6+uint64(len(icmp)), b[8:IPv6Len])))
	be.PutUint32(icmp[4:], uint32(mtu))
	copy(icmp[icmpLen:], d)
	FinishChecksum(icmp, 2)
}
