package fib

import (
	"iter"
	"math/bits"
	"runtime"
)

// A cacheIndex finds records by hash, with linear probing. It stands in for a map
// because a storm of new headers makes most look-ups misses, and here a miss reads one cache
// line of a table that is a fraction of a map's size.
type cacheIndex struct {
	buckets []indexBucket // a power of two of them, at most half in use
	len     int
}

type indexBucket struct {
	hash uint32
	at   position // 0 in an empty bucket
}

func (x *cacheIndex) mask() uint32 { return uint32(len(x.buckets) - 1) }

// prefetch loads the first bucket of each hash into the CPU's cache. The loads are independent, so the CPU
// waits for all of them at once instead of once in each look-up.
func (x *cacheIndex) prefetch(hashes []uint32) {
	if x.len == 0 {
		return
	}
	var sum uint32
	for _, hash := range hashes {
		sum += x.buckets[hash&x.mask()].hash
	}
	runtime.KeepAlive(sum) // or the compiler drops the reads
}

// candidates yields the records whose header has this hash.
func (x *cacheIndex) candidates(hash uint32) iter.Seq[position] {
	return func(yield func(position) bool) {
		for i := hash & x.mask(); x.len > 0 && x.buckets[i].at != 0; i = (i + 1) & x.mask() {
			if x.buckets[i].hash == hash && !yield(x.buckets[i].at) {
				return
			}
		}
	}
}

// bucketsFor returns the index's buckets, or a larger copy if they have no room for n records.
func (x *cacheIndex) bucketsFor(n int) []indexBucket {
	if 2*n <= len(x.buckets) {
		return x.buckets
	}
	larger := cacheIndex{buckets: make([]indexBucket, 1<<bits.Len(uint(2*n-1)))}
	for _, bucket := range x.buckets {
		if bucket.at != 0 {
			larger.add(bucket)
		}
	}
	return larger.buckets
}

func (x *cacheIndex) add(bucket indexBucket) {
	x.len++
	i := bucket.hash & x.mask()
	for x.buckets[i].at != 0 {
		i = (i + 1) & x.mask()
	}
	x.buckets[i] = bucket
}

// remove closes the gap by moving back each later bucket that had probed past it.
func (x *cacheIndex) remove(hash uint32, at position) {
	gap := hash & x.mask()
	for x.buckets[gap].at != at {
		gap = (gap + 1) & x.mask()
	}
	for i := (gap + 1) & x.mask(); x.buckets[i].at != 0; i = (i + 1) & x.mask() {
		if probed := (i - x.buckets[i].hash) & x.mask(); probed >= (i-gap)&x.mask() {
			x.buckets[gap], gap = x.buckets[i], i
		}
	}
	x.buckets[gap] = indexBucket{}
	x.len--
}
