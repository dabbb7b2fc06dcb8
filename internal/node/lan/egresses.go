//go:build linux

package lan

import (
	"encoding/binary"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// An egressSet names a tree's egresses exactly, and is empty if they are not known. It is kept as on
// the wire: ascending blocks, each a 16-bit number n and a bit for each index from 64n to 64n+63.
type egressSet string

const (
	blockLen = 2 + 8
	// maxBlocks bounds a claim, and is enough for every tree whose indexes are below 4,096.
	maxBlocks = 64
)

func newEgressSet(r Reach) egressSet {
	var set []byte
	var folded uint64
	for rest := r.Indexes; len(rest) > 0; {
		number, bits := rest[0]/64, uint64(0)
		for ; len(rest) > 0 && rest[0]/64 == number; rest = rest[1:] {
			bits |= 1 << (rest[0] % 64)
		}
		set, folded = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint16(set, uint16(number)), bits), folded|bits
	}
	if folded != r.Egresses || len(set) > maxBlocks*blockLen {
		return ""
	}
	return egressSet(set)
}

func (s egressSet) first() (number sdk.NodeIndex, bits uint64) {
	return sdk.NodeIndex(binary.BigEndian.Uint16([]byte(s[:2]))), binary.BigEndian.Uint64([]byte(s[2:blockLen]))
}

// mayOverlap is true if either set is not known.
func (s egressSet) mayOverlap(other egressSet) bool {
	if s == "" || other == "" {
		return true
	}
	for s != "" && other != "" {
		number, bits := s.first()
		otherNumber, otherBits := other.first()
		switch {
		case number == otherNumber && bits&otherBits != 0:
			return true
		case number < otherNumber:
			s = s[blockLen:]
		default:
			other = other[blockLen:]
		}
	}
	return false
}

// isDisjoint reports whether a claim overlaps some peer's in the 64-bit Reach.Egresses, although the exact
// sets show that it competes with none. It is false if an away peer has no known claim, because that peer may
// hold one that this router has forgotten.
func (e *election) isDisjoint(own claim) (seems bool) {
	for _, p := range e.peers {
		theirs, ok := p.claims[own.Key]
		if ok && own.competesWith(theirs.claim) || !ok && p.up && p.away.Equal(p.heard) {
			return false
		}
		seems = seems || own.reach.Egresses&theirs.reach.Egresses != 0
	}
	return seems
}
