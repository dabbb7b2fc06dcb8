//go:build linux

package forward

import (
	"container/list"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

const (
	// An ingress sends a packet's fragments back to back, so they need far less than the
	// 60 s of RFC 8200. The timeout leaves room for one of them to wait for a plugin.
	reassemblyTimeout  = 2 * time.Second
	maxReassemblies    = 1024
	maxReassemblyBytes = 8 << 20
)

// A reassembler joins the fragments of tunnel packets. Its zero value is ready, and it is safe
// for concurrent use, since one packet's fragments may reach a reader and a resolver.
type reassembler struct {
	mu    sync.Mutex
	byKey map[reassemblyKey]*list.Element
	byAge list.List // of *reassembly, oldest first
	bytes int       // of their data
}

// A reassemblyKey is what the fragments of one packet share. Source and identification are not
// enough: some schemes replace the source at each hop, which the flow label makes up for, and a
// node may get a packet twice, with different headers.
type reassemblyKey struct {
	source        [16]byte
	flowLabel, id uint32
	header        string
}

type reassembly struct {
	key     reassemblyKey
	started time.Time
	joined
	filled []bool // for each FragmentUnit of the payload, which grows to the highest fragment so far
	// length is 0 until the last fragment has come.
	fragments, received, length int
}

// joined is a tunnel packet's payload, and what its fragments' headers said of it.
type joined struct {
	payload    []byte
	nextHeader uint8
	ecn        packet.ECN
}

// add takes a packet whose payload is a fragment, and returns the whole payload if that was the
// last one missing. It counts each fragment that it gives up.
func (r *reassembler) add(m *packet.MRH, now time.Time, c *counters) (whole joined, done bool) {
	f, ok := packet.ParseFragment(m.Payload)
	if !ok {
		c.drops[fib.DropBadFragment].Add(1)
		return joined{}, false
	}
	if f.Offset == 0 && !f.More { // an atomic fragment is never joined with others (RFC 6946)
		return joined{f.Data, f.NextHeader, m.Outer.ECN()}, true
	}
	r.expire(now, c)
	r.mu.Lock()
	defer r.mu.Unlock()
	e := r.find(reassemblyKey{m.Outer.Source, m.Outer.FlowLabel(), f.ID, string(m.Header)}, now)
	p := e.Value.(*reassembly)
	r.bytes -= len(p.payload)
	agrees := p.add(f, m.Outer.ECN())
	r.bytes += len(p.payload)
	switch {
	case !agrees:
		c.drops[fib.DropBadFragment].Add(r.remove(e))
	case p.received == p.length:
		r.remove(e)
		return p.joined, true
	}
	for r.byAge.Len() > maxReassemblies || r.bytes > maxReassemblyBytes {
		c.drops[fib.DropReassemblyIncomplete].Add(r.remove(r.byAge.Front()))
	}
	return joined{}, false
}

// find returns a packet's reassembly, which it starts if need be.
func (r *reassembler) find(key reassemblyKey, now time.Time) *list.Element {
	if r.byKey == nil {
		r.byKey = map[reassemblyKey]*list.Element{}
	}
	if r.byKey[key] == nil {
		r.byKey[key] = r.byAge.PushBack(&reassembly{key: key, started: now})
	}
	return r.byKey[key]
}

func (r *reassembler) remove(e *list.Element) (fragments uint64) {
	p := r.byAge.Remove(e).(*reassembly)
	delete(r.byKey, p.key)
	r.bytes -= len(p.payload)
	return uint64(p.fragments)
}

// expire gives up the packets that have waited too long. It needs no timer, as it runs whenever
// a fragment comes or the counters are read.
func (r *reassembler) expire(now time.Time, c *counters) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for e := r.byAge.Front(); e != nil && now.Sub(e.Value.(*reassembly).started) >= reassemblyTimeout; e = r.byAge.Front() {
		c.drops[fib.DropReassemblyIncomplete].Add(r.remove(e))
	}
}

// add reports whether a fragment agrees with the earlier ones. If not, none can be trusted (RFC 5722).
func (p *reassembly) add(f packet.Fragment, ecn packet.ECN) bool {
	if p.fragments++; p.fragments == 1 {
		p.ecn = ecn
	}
	end := f.Offset + len(f.Data)
	if !f.More && p.length == 0 {
		p.length = end
	}
	if end > math.MaxUint16 || p.length != 0 && (max(len(p.payload), end) > p.length || !f.More && end != p.length) {
		return false
	}
	p.grow(end)
	units := p.filled[f.Offset/packet.FragmentUnit : (end+packet.FragmentUnit-1)/packet.FragmentUnit]
	// Fragments must not overlap. A congestion mark on any of them applies to the packet, but either all or none
	// must be ECN-capable (RFC 3168, section 5.3).
	if slices.Contains(units, true) || (ecn == packet.NotECT) != (p.ecn == packet.NotECT) {
		return false
	}
	for i := range units {
		units[i] = true
	}
	if f.Offset == 0 {
		p.nextHeader = f.NextHeader
	}
	p.received += copy(p.payload[f.Offset:], f.Data)
	p.ecn = p.ecn.With(ecn)
	return true
}

func (p *reassembly) grow(length int) {
	const usualLength = 1536 // holds a full Ethernet payload, so that most packets allocate once
	if length > len(p.payload) {
		room := max(length, usualLength)
		p.payload = slices.Grow(p.payload, room-len(p.payload))[:length]
		p.filled = slices.Grow(p.filled, room/packet.FragmentUnit+1-len(p.filled))[:length/packet.FragmentUnit+1]
	}
}
