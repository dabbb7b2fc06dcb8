//go:build linux

package forward

import (
	"iter"
	"slices"
)

// A packetList is packets that lie end to end in one buffer.
type packetList struct {
	bytes []byte
	ends  []int
}

// extend adds a packet of n bytes, for the caller to fill in.
func (l *packetList) extend(n int) []byte {
	start := len(l.bytes)
	l.bytes = slices.Grow(l.bytes, n)[:start+n]
	l.ends = append(l.ends, start+n)
	return l.bytes[start:]
}

func (l *packetList) all() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		start := 0
		for _, end := range l.ends {
			if !yield(l.bytes[start:end]) {
				return
			}
			start = end
		}
	}
}

// clear keeps the list's memory.
func (l *packetList) clear() { l.bytes, l.ends = l.bytes[:0], l.ends[:0] }
