package netdev

import "math/bits"

// A buddy is a buddy allocator: it hands out runs of 1<<order cache lines, lowest first, and
// joins them again as they are freed. It is a binary heap in an array, from node 1 on, whose
// leaves are the lines. A node holds the length of the longest free run under it.
type buddy []uint16

// newBuddy returns a buddy of so many lines, a power of two.
func newBuddy(lines int) buddy {
	b := make(buddy, 2*lines)
	for node := 1; node < len(b); node++ {
		b[node] = uint16(lines >> (bits.Len(uint(node)) - 1))
	}
	return b
}

// take returns the first line of a free run.
func (b buddy) take(order int) (line int, ok bool) {
	if b[1] < 1<<order {
		return 0, false
	}
	lines, node := len(b)/2, 1
	for node < lines>>order {
		if node *= 2; b[node] < 1<<order {
			node++
		}
	}
	b.set(node, order, 0)
	return node<<order - lines, true
}

// put undoes take.
func (b buddy) put(line, order int) { b.set((len(b)/2+line)>>order, order, 1<<order) }

func (b buddy) set(node, order int, free uint16) {
	b[node] = free
	for whole := uint16(1) << order; node > 1; node, whole = node/2, 2*whole {
		if left, right := b[node&^1], b[node|1]; left == whole && right == whole {
			b[node/2] = 2 * whole
		} else {
			b[node/2] = max(left, right)
		}
	}
}
