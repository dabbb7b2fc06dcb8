package packet

import (
	"iter"
	"slices"
)

const (
	fragmentHeaderLen = 8
	// FragmentUnit divides each fragment's offset, and the length of all but the last.
	FragmentUnit = 8
	// shortestFragment keeps the datagram's IPv6 and transport headers in the first fragment.
	shortestFragment = 64
)

// A Fragment is an IPv6 Fragment header and the data behind it (RFC 8200, section 4.5).
type Fragment struct {
	NextHeader uint8
	Offset     int
	More       bool
	ID         uint32
	Data       []byte
}

// ParseFragment reads a payload that starts with a Fragment header.
func ParseFragment(b []byte) (Fragment, bool) {
	if len(b) <= fragmentHeaderLen {
		return Fragment{}, false
	}
	field := be.Uint16(b[2:])
	f := Fragment{NextHeader: b[0], Offset: int(field &^ 7), More: field&1 != 0, ID: be.Uint32(b[4:]), Data: b[fragmentHeaderLen:]}
	return f, !f.More || len(f.Data)%FragmentUnit == 0
}

// DecisionKey returns the header to decide on. For a fragment that is the header of the whole packet,
// so that a flow's long and short datagrams wait for the same decision, and stay in order.
func (m *MRH) DecisionKey() []byte {
	if m.Header[0] != ProtoFragment || len(m.Payload) == 0 {
		return m.Header
	}
	key := slices.Clone(m.Header)
	key[0] = m.Payload[0]
	return key
}

// FitsFragments reports whether room bytes are enough for each of TunnelFragments.
func FitsFragments(room int) bool { return room >= fragmentHeaderLen+shortestFragment }

// TunnelFragments cuts the payload of a tunnel packet into payloads of at most room bytes, each
// with a Fragment header. They are built in scratch, which must hold that many.
func TunnelFragments(payload []byte, nextHeader uint8, id uint32, room int, scratch []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		size := (room - fragmentHeaderLen) &^ (FragmentUnit - 1)
		for at := 0; at < len(payload); at += size {
			end, field := min(at+size, len(payload)), uint16(at)
			if end < len(payload) {
				field |= 1
			}
			header := be.AppendUint32(be.AppendUint16(append(scratch[:0], nextHeader, 0), field), id)
			if !yield(append(header, payload[at:end]...)) {
				return
			}
		}
	}
}
