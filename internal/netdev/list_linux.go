package netdev

import (
	"unsafe"

	"github.com/mrh-nos/mrh-nos/fib"
)

// The longest header and the most copies that the kernel takes on.
const (
	MaxHeaderLen = int(bpfLimitMAX_HEADER)
	MaxCopies    = int(bpfLimitMAX_COPIES)
)

const (
	listHeadLen = int(unsafe.Offsetof(bpfReplicationList{}.Match))
	copyHeadLen = int(unsafe.Offsetof(bpfCopy{}.Header))
)

// Fits reports whether the kernel can send these copies for a packet with this
// header, which is nil for a tree.
func Fits(header []byte, copies []fib.Copy) bool {
	longest := len(header)
	for _, c := range copies {
		longest = max(longest, len(c.Header))
	}
	return len(copies) <= MaxCopies && longest <= MaxHeaderLen
}

// A replicationList is the copies that the program sends for each packet of one header or one
// range.
type replicationList struct {
	match  []byte
	copies []fib.Copy
	// nextHeader replaces that of each copy's header.
	nextHeader  uint8
	flags       bpfListFlag
	unreachable uint16
	tree        uint16 // the slot of its counters
	pathMTU     uint16
}

func (p *replicationList) size() int {
	size := listHeadLen + len(p.match)
	for _, c := range p.copies {
		size += copyHeadLen + len(c.Header)
	}
	return size
}

// put lays the replication list out in a block's memory.
func (p *replicationList) put(b []byte) {
	head := listAt(b)
	head.Tree, head.Unreachable, head.Copies, head.Flags, head.Used = p.tree, p.unreachable|p.pathMTU, uint8(len(p.copies)), uint8(p.flags), 0
	b = b[listHeadLen+copy(b[listHeadLen:], p.match):]
	for _, c := range p.copies {
		entry := (*bpfCopy)(unsafe.Pointer(&b[0]))
		entry.Port, entry.Shape = uint32(c.Port), uint32(len(c.Header)/8)
		if c.OwnSource {
			entry.Shape |= uint32(bpfShapeSHAPE_OWN_SOURCE)
		}
		if b = b[copyHeadLen:]; len(c.Header) > 0 {
			copy(b, c.Header)
			b[0], b = p.nextHeader, b[len(c.Header):]
		}
	}
}

func listAt(b []byte) *bpfReplicationList { return (*bpfReplicationList)(unsafe.Pointer(&b[0])) }
