package fib

import (
	"bytes"
	"hash/maphash"
	"slices"
	"sync"
)

const (
	// maxCacheBytes bounds a cache whose headers are long or whose fan-out is wide.
	maxCacheBytes = 64 << 20
	// groupLen is how many headers are looked up under one acquisition of the lock.
	groupLen = 64
)

// A Cache maps whole headers to their decisions. When full, it evicts by the second-chance algorithm, so a
// storm of headers that are seen only once does not push out those in use. It is safe for concurrent use.
type Cache struct {
	capacity int
	seed     maphash.Seed

	// writing admits one writer at a time. Readers take mu, and the writer takes it only to publish a change.
	writing, mu sync.Mutex
	index       cacheIndex
	log         recordLog
}

// NewCache returns a cache of at most capacity decisions, which may be zero.
func NewCache(capacity int) *Cache {
	return &Cache{capacity: capacity, seed: maphash.MakeSeed()}
}

func (c *Cache) hash(header []byte) uint32 { return uint32(maphash.Bytes(c.seed, header)) }

// An Entry is the result of looking up one header, which may be a miss. It stays valid after the header is
// evicted.
type Entry struct{ record record }

// Decision returns the entry's decision, as Get does.
func (e Entry) Decision(scratch []Copy) (Decision, bool) {
	if e.record == nil {
		return Decision{}, false
	}
	return e.record.decision(scratch[:0]), true
}

// Get returns the decision for a header. Its Copies are appended to scratch[:0].
// Their headers stay valid for good, and the caller must not change them.
func (c *Cache) Get(header []byte, scratch []Copy) (Decision, bool) {
	var entry [1]Entry
	return c.GetAll([][]byte{header}, entry[:0])[0].Decision(scratch)
}

// GetAll appends an Entry for each header to scratch[:0]. Unlike a Get for each,
// the look-ups share the lock, and their cache misses overlap.
func (c *Cache) GetAll(headers [][]byte, scratch []Entry) []Entry {
	entries := scratch[:0]
	for group := range slices.Chunk(headers, groupLen) {
		hashes := c.hashAll(group)
		c.mu.Lock()
		c.index.prefetch(hashes[:len(group)])
		for i, header := range group {
			r := c.find(hashes[i], header)
			if r != nil && !r.used() {
				r.setUsed(true)
			}
			entries = append(entries, Entry{r})
		}
		c.mu.Unlock()
	}
	return entries
}

func (c *Cache) hashAll(group [][]byte) (hashes [groupLen]uint32) {
	for i, header := range group {
		hashes[i] = c.hash(header)
	}
	return hashes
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
func (c *Cache) Put(header []byte, d Decision) { c.PutAll([][]byte{header}, []Decision{d}) }

// PutAll stores decisions[i] for each headers[i].
func (c *Cache) PutAll(headers [][]byte, decisions []Decision) {
	if c.capacity <= 0 {
		return
	}
	c.writing.Lock()
	defer c.writing.Unlock()
	for group := range slices.Chunk(headers, groupLen) {
		// Hash and allocate before taking mu, so that storing new headers does not delay look-ups.
		hashes := c.hashAll(group)
		buckets := c.index.bucketsFor(min(c.index.len+len(group), c.capacity))
		c.log.prepare()
		c.index.prefetch(hashes[:len(group)])
		c.prefetchOldest(c.index.len + len(group) - c.capacity)
		c.mu.Lock()
		c.index.buckets = buckets
		for i, header := range group {
			c.put(hashes[i], header, decisions[i])
		}
		c.mu.Unlock()
		decisions = decisions[len(group):]
	}
}

// prefetchOldest prefetches the index for the next n evictions.
func (c *Cache) prefetchOldest(n int) {
	hashes := make([]uint32, 0, groupLen)
	for r := range c.log.oldestFirst() {
		if len(hashes) >= n {
			break
		}
		hashes = append(hashes, r.hash())
	}
	c.index.prefetch(hashes)
}

func (c *Cache) put(hash uint32, header []byte, d Decision) {
	size := recordSize(header, d)
	if c.find(hash, header) != nil {
		return
	}
	for c.index.len > 0 && (c.index.len >= c.capacity || c.log.bytes+size > maxCacheBytes) {
		c.evictOldest()
	}
	at, r := c.log.push(size)
	r.fill(hash, header, d)
	c.index.add(indexBucket{hash, at})
}

// evictOldest drops the oldest record or, if it has been used, gives it a second chance as the newest.
func (c *Cache) evictOldest() {
	at, r := c.log.pop()
	hash := r.hash()
	c.index.remove(hash, at)
	if r.used() {
		at, moved := c.log.push(len(r))
		copy(moved, r)
		moved.setUsed(false)
		c.index.add(indexBucket{hash, at})
	}
}

// Len returns the number of decisions held.
func (c *Cache) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.index.len
}
