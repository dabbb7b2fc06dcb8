package fib

import (
	"bytes"
	"hash/maphash"
	"sync"
)

// maxCacheBytes bounds a cache whose headers are long or whose fan-out is wide.
const maxCacheBytes = 64 << 20

// A Cache remembers decisions by whole header. When full it evicts the oldest
// that has not been used since its last turn, so a flood of headers that are seen
// once spares those in use. It is safe for concurrent use.
type Cache struct {
	capacity int
	seed     maphash.Seed

	mu    sync.Mutex
	index cacheIndex
	log   recordLog
}

// NewCache returns a cache of at most capacity decisions, which may be zero.
func NewCache(capacity int) *Cache {
	return &Cache{capacity: capacity, seed: maphash.MakeSeed()}
}

func (c *Cache) hash(header []byte) uint32 { return uint32(maphash.Bytes(c.seed, header)) }

// Get returns the decision for a header. Its Copies are appended to scratch[:0].
// Their headers stay valid for good, and the caller must not change them.
func (c *Cache) Get(header []byte, scratch []Copy) (Decision, bool) {
	hash := c.hash(header)
	c.mu.Lock()
	r := c.find(hash, header)
	if r != nil {
		r.setUsed(true)
	}
	c.mu.Unlock()
	if r == nil {
		return Decision{}, false
	}
	return r.decision(scratch[:0]), true
}

func (c *Cache) find(hash uint32, header []byte) record {
	for at := range c.index.candidates(hash) {
		if r := c.log.record(at); bytes.Equal(r.header(), header) {
			return r
		}
	}
	return nil
}

// Put remembers a copy of a decision.
func (c *Cache) Put(header []byte, d Decision) {
	if c.capacity == 0 {
		return
	}
	hash, size := c.hash(header), recordSize(header, d)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.find(hash, header) != nil {
		return
	}
	for c.index.len > 0 && (c.index.len >= c.capacity || c.log.bytes+size > maxCacheBytes) {
		c.turn()
	}
	at, r := c.log.push(size)
	r.fill(header, d)
	c.index.add(hash, at)
}

// turn evicts the oldest record or, if it has been used, makes it the newest.
func (c *Cache) turn() {
	at, r := c.log.pop()
	hash := c.hash(r.header())
	c.index.remove(hash, at)
	if r.used() {
		at, moved := c.log.push(len(r))
		copy(moved, r)
		moved.setUsed(false)
		c.index.add(hash, at)
	}
}

// Len returns the number of decisions held.
func (c *Cache) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.index.len
}
