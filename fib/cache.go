package fib

import (
	"hash/maphash"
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
	seed     maphash.Seed

	mu    sync.Mutex
	index cacheIndex
	slots []cacheSlot
	free  []int32
	hand  int
	bytes int
}

type cacheSlot struct {
	header   string // empty in a free slot
	decision Decision
	hash     uint32
	size     int32 // in bytes, all told
	used     bool
}

// NewCache returns a cache of at most capacity decisions, which may be zero.
func NewCache(capacity int) *Cache {
	return &Cache{capacity: capacity, seed: maphash.MakeSeed()}
}

// Get returns the decision for a header. The caller must not change it.
func (c *Cache) Get(header []byte) (Decision, bool) {
	hash := uint32(maphash.Bytes(c.seed, header))
	c.mu.Lock()
	defer c.mu.Unlock()
	slot := c.find(hash, header)
	if slot == nil {
		return Decision{}, false
	}
	slot.used = true
	return slot.decision, true
}

func (c *Cache) find(hash uint32, header []byte) *cacheSlot {
	for i := range c.index.candidates(hash) {
		if c.slots[i].header == string(header) {
			return &c.slots[i]
		}
	}
	return nil
}

// Put remembers a decision. It keeps d.Copies, but moves the headers in it to
// memory of its own, so that one entry cannot pin a plugin's whole reply.
func (c *Cache) Put(header []byte, d Decision) {
	if c.capacity == 0 {
		return
	}
	slot := newCacheSlot(header, d)
	slot.hash = uint32(maphash.Bytes(c.seed, header))

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.find(slot.hash, header) != nil {
		return
	}
	c.bytes += int(slot.size)
	for c.index.len > 0 && (c.index.len >= c.capacity || c.bytes > maxCacheBytes) {
		c.evict()
	}
	i := int32(len(c.slots))
	if n := len(c.free); n > 0 {
		i, c.free = c.free[n-1], c.free[:n-1]
		c.slots[i] = slot
	} else {
		c.slots = append(c.slots, slot)
	}
	c.index.add(slot.hash, i)
}

// Len returns the number of decisions held.
func (c *Cache) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.index.len
}

func (c *Cache) evict() {
	for {
		i := c.hand
		c.hand = (c.hand + 1) % len(c.slots)
		switch slot := &c.slots[i]; {
		case slot.used:
			slot.used = false
		case slot.header != "":
			c.index.remove(slot.hash, int32(i))
			c.bytes -= int(slot.size)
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
	size := n + int(unsafe.Sizeof(cacheSlot{})) + len(d.Copies)*int(unsafe.Sizeof(Copy{}))
	return cacheSlot{header: unsafe.String(unsafe.SliceData(buf), len(header)), decision: d, size: int32(size)}
}
