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
	planHeadLen = int(unsafe.Offsetof(bpfPlan{}.Match))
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

// A plan is what the program replays for the packets of one header or one flow.
type plan struct {
	match  []byte
	copies []fib.Copy
	// nextHeader replaces that of each copy's header.
	nextHeader  uint8
	flags       bpfPlanFlag
	unreachable uint16
	tree        uint16 // the slot of its counters
}

func (p *plan) size() int {
	size := planHeadLen + len(p.match)
	for _, c := range p.copies {
		size += copyHeadLen + len(c.Header)
	}
	return size
}

// put lays the plan out in a block's memory.
func (p *plan) put(b []byte) {
	head := planAt(b)
	head.Tree, head.Unreachable, head.Copies, head.Flags, head.Used = p.tree, p.unreachable, uint8(len(p.copies)), uint8(p.flags), 0
	b = b[planHeadLen+copy(b[planHeadLen:], p.match):]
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

func planAt(b []byte) *bpfPlan { return (*bpfPlan)(unsafe.Pointer(&b[0])) }
