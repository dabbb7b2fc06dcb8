package fib

import (
	"iter"
	"math/bits"
	"runtime"
)

// A cacheIndex finds records by hash, with linear probing. It stands in for a map
// because a flood makes most look-ups misses, and here a miss reads one cache
// line of a table that is a fraction of a map's size.
type cacheIndex struct {
	cells []indexCell // a power of two of them, at most half in use
	len   int
}

type indexCell struct {
	hash uint32
	at   place // 0 in an empty cell
}

func (x *cacheIndex) mask() uint32 { return uint32(len(x.cells) - 1) }

// warm reads the home cells of hashes. These reads do not depend on each other,
// so their waits for memory overlap, as those of whole look-ups would not.
func (x *cacheIndex) warm(hashes []uint32) {
	if x.len == 0 {
		return
	}
	var sum uint32
	for _, hash := range hashes {
		sum += x.cells[hash&x.mask()].hash
	}
	runtime.KeepAlive(sum) // or the compiler drops the reads
}

// candidates yields the records whose header has this hash.
func (x *cacheIndex) candidates(hash uint32) iter.Seq[place] {
	return func(yield func(place) bool) {
		for i := hash & x.mask(); x.len > 0 && x.cells[i].at != 0; i = (i + 1) & x.mask() {
			if x.cells[i].hash == hash && !yield(x.cells[i].at) {
				return
			}
		}
	}
}

// cellsFor returns the index's cells, or a larger copy if they have no room for n records.
func (x *cacheIndex) cellsFor(n int) []indexCell {
	if 2*n <= len(x.cells) {
		return x.cells
	}
	larger := cacheIndex{cells: make([]indexCell, 1<<bits.Len(uint(2*n-1)))}
	for _, cell := range x.cells {
		if cell.at != 0 {
			larger.add(cell)
		}
	}
	return larger.cells
}

func (x *cacheIndex) add(cell indexCell) {
	x.len++
	i := cell.hash & x.mask()
	for x.cells[i].at != 0 {
		i = (i + 1) & x.mask()
	}
	x.cells[i] = cell
}

// remove closes the gap by moving back each later cell that had probed past it.
func (x *cacheIndex) remove(hash uint32, at place) {
	gap := hash & x.mask()
	for x.cells[gap].at != at {
		gap = (gap + 1) & x.mask()
	}
	for i := (gap + 1) & x.mask(); x.cells[i].at != 0; i = (i + 1) & x.mask() {
		if probed := (i - x.cells[i].hash) & x.mask(); probed >= (i-gap)&x.mask() {
			x.cells[gap], gap = x.cells[i], i
		}
	}
	x.cells[gap] = indexCell{}
	x.len--
}
