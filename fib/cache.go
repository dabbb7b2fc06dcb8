package fib

import (
	"sync"
	"unsafe"
)

// maxCacheBytes bounds a cache whose headers are long or whose fan-out is wide.
const maxCacheBytes = 64 << 20

// A Cache remembers decisions by whole header. When full it evicts with the
// CLOCK rule, so a flood of headers that are seen once spares those in use.
// It is safe for concurrent use.
type Cache struct {
	capacity int

	mu    sync.Mutex
	index map[string]int32
	slots []cacheSlot
	free  []int32
	hand  int
	bytes int
}

type cacheSlot struct {
	header   string // empty in a free slot
	decision Decision
	used     bool
}

// NewCache returns a cache of at most capacity decisions, which may be zero.
func NewCache(capacity int) *Cache {
	return &Cache{capacity: capacity, index: map[string]int32{}}
}

// Get returns the decision for a header. The caller must not change it.
func (c *Cache) Get(header []byte) (Decision, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	i, ok := c.index[string(header)]
	if !ok {
		return Decision{}, false
	}
	c.slots[i].used = true
	return c.slots[i].decision, true
}

// Put remembers a decision. It keeps d.Copies, but moves the headers in it to
// memory of its own, so that one entry cannot pin a plugin's whole reply.
func (c *Cache) Put(header []byte, d Decision) {
	if c.capacity == 0 {
		return
	}
	slot := newCacheSlot(header, d)

	c.mu.Lock()
	defer c.mu.Unlock()
	if _, ok := c.index[slot.header]; ok {
		return
	}
	c.bytes += slot.size()
	for len(c.index) > 0 && (len(c.index) >= c.capacity || c.bytes > maxCacheBytes) {
		c.evict()
	}
	i := int32(len(c.slots))
	if n := len(c.free); n > 0 {
		i, c.free = c.free[n-1], c.free[:n-1]
		c.slots[i] = slot
	} else {
		c.slots = append(c.slots, slot)
	}
	c.index[slot.header] = i
}

// Len returns the number of decisions held.
func (c *Cache) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.index)
}

func (c *Cache) evict() {
	for {
		i := c.hand
		c.hand = (c.hand + 1) % len(c.slots)
		switch slot := &c.slots[i]; {
		case slot.used:
			slot.used = false
		case slot.header != "":
			delete(c.index, slot.header)
			c.bytes -= slot.size()
			*slot = cacheSlot{}
			c.free = append(c.free, int32(i))
			return
		}
	}
}

// newCacheSlot packs the key and the copies' headers into one allocation.
func newCacheSlot(header []byte, d Decision) cacheSlot {
	n := len(header)
	for _, c := range d.Copies {
		n += len(c.Header)
	}
	buf := append(make([]byte, 0, n), header...)
	for i, c := range d.Copies {
		buf = append(buf, c.Header...)
		d.Copies[i].Header = buf[len(buf)-len(c.Header) : len(buf) : len(buf)]
	}
	return cacheSlot{header: unsafe.String(unsafe.SliceData(buf), len(header)), decision: d}
}

func (s *cacheSlot) size() int {
	n := int(unsafe.Sizeof(*s)) + len(s.header)
	for _, c := range s.decision.Copies {
		n += int(unsafe.Sizeof(c)) + len(c.Header)
	}
	return n
}
