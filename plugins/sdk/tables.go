package sdk

import (
	"iter"
	"math/bits"
)

// A NodeIndex identifies a node in its domain. Zero means none.
type NodeIndex uint16

// A LinkNumber identifies a link at one node. Zero means none.
type LinkNumber uint16

// The highest index and link number that a node accepts.
const (
	MaxNodeIndex  NodeIndex  = 32767
	MaxLinkNumber LinkNumber = 1023
)

// A LinkType says what a link number stands for.
type LinkType uint8

const (
	// LinkP2P leads to a node that may forward further.
	LinkP2P LinkType = iota
	// LinkEgress leads to a node that is always a leaf (P2P2E in the drafts).
	LinkEgress
	// LinkSplit points to a further block of the same node. No copy takes it.
	LinkSplit
	// LinkLocal means "deliver here". No copy takes it.
	LinkLocal
)

// A Link is one row of a node's link table.
type Link struct {
	Number   LinkNumber
	Type     LinkType
	Neighbor NodeIndex
	// Client marks an egress link whose far end reads no routing header: the
	// node sends it the datagram without one.
	Client bool
}

// A NextHop is the rows of the Node Index Forwarding Table that share one next hop.
type NextHop struct {
	Index NodeIndex
	// Egresses is the same-next-hop bit mask. No two next hops' masks overlap.
	Egresses Mask
}

// Tables is all that a node knows when it forwards.
type Tables struct {
	Self NodeIndex
	// MaxLink is the node's highest link number other than a split link, or a
	// higher number that its operator reserved.
	MaxLink LinkNumber
	// Links ascends by number.
	Links []Link
	// NIFT ascends by next hop, and leaves out Self.
	NIFT []NextHop
}

// A Mask is a set of node indexes. The most significant bit of its first byte is index 1.
type Mask []byte

// Has reports whether i is in the set.
func (m Mask) Has(i NodeIndex) bool {
	bit := int(i) - 1
	return bit >= 0 && bit/8 < len(m) && m[bit/8]&(0x80>>(bit%8)) != 0
}

// Add puts i, which must not be zero, in the set.
func (m *Mask) Add(i NodeIndex) {
	bit := int(i) - 1
	for len(*m) <= bit/8 {
		*m = append(*m, 0)
	}
	(*m)[bit/8] |= 0x80 >> (bit % 8)
}

// All yields the indexes in ascending order.
func (m Mask) All() iter.Seq[NodeIndex] {
	return func(yield func(NodeIndex) bool) {
		for at, b := range m {
			for b != 0 {
				bit := bits.LeadingZeros8(b)
				if !yield(NodeIndex(8*at + bit + 1)) {
					return
				}
				b &^= 0x80 >> bit
			}
		}
	}
}
