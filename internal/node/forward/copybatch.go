//go:build linux

package forward

import (
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
)

// copyBatchLen is room for one read of ordinary packets, or for the largest packet.
const copyBatchLen = 128 << 10

// A copyBatch is copies that enter the sendQueue together. It holds each payload only once,
// because moving memory between CPUs is slow.
type copyBatch struct {
	bytes []byte
	// portBatches has one for each port. The elements beyond the slice's length are kept for reuse.
	portBatches []*portBatch
	copies      int
	// The sendQueue sets these.
	serial uint64
	unsent int // portBatches
}

// A portBatch is the frames of a copyBatch that leave by one port.
type portBatch struct {
	copyBatch *copyBatch
	port      fib.Port
	ifindex   int
	frames    []frameParts
}

// frameParts locates a frame in its copyBatch.
type frameParts struct{ head, payload span }

type span struct{ from, to int32 }

func (c *copyBatch) hasRoom(n int) bool { return len(c.bytes)+n <= cap(c.bytes) }

func (c *copyBatch) reserve(n int) span {
	from := len(c.bytes)
	c.bytes = c.bytes[:from+n]
	return span{int32(from), int32(from + n)}
}

func (c *copyBatch) at(s span) []byte { return c.bytes[s.from:s.to] }

func (c *copyBatch) addPortBatch(port fib.Port, ifindex int) *portBatch {
	last := len(c.portBatches)
	if c.portBatches = slices.Grow(c.portBatches, 1)[:last+1]; c.portBatches[last] == nil {
		c.portBatches[last] = &portBatch{copyBatch: c}
	}
	p := c.portBatches[last]
	p.port, p.ifindex, p.frames = port, ifindex, p.frames[:0]
	return p
}

func (c *copyBatch) clear() { c.bytes, c.portBatches, c.copies = c.bytes[:0], c.portBatches[:0], 0 }

// send queues the portBatch's frames.
func (p *portBatch) send(out *sender) {
	for _, f := range p.frames {
		head, payload := p.copyBatch.at(f.head), p.copyBatch.at(f.payload)
		frame := out.Next(p.port, p.ifindex, len(head)+len(payload))
		copy(frame[copy(frame, head):], payload)
	}
}
