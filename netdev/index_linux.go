package netdev

import (
	"encoding/binary"
	"slices"
	"sync/atomic"
)

// hashHeader must agree with mix in the program.
func hashHeader(seed uint64, header []byte) uint64 {
	const multiplier = 0x9e3779b97f4a7c15
	h := seed
	for word := range slices.Chunk(header, 8) {
		h = (h ^ binary.NativeEndian.Uint64(word)) * multiplier
		h = (h ^ h>>32) * multiplier
	}
	return h
}

// A planIndex finds a decision's place by the hash of its header, with linear
// probing. The program reads it while it changes, so an entry never moves.
// Instead each cell counts the entries that probed past it, and a search ends
// at the first cell that none did.
type planIndex [1 << bpfLayoutINDEX_BITS]uint64

const passedMask = uint64(bpfCellCELL_PASSED)

func (x *planIndex) cell(hash uint64, probe int) *uint64 {
	return &x[(int(hash>>(64-bpfLayoutINDEX_BITS))+probe)%len(x)]
}

func tagOf(hash uint64) uint64 { return uint64(uint32(hash) | 1) }

// find returns how far from its home cell a hash is.
func (x *planIndex) find(hash uint64) (probe int, ok bool) {
	for probe := range int(bpfLayoutMAX_PROBES) {
		if cell := *x.cell(hash, probe); cell>>bpfCellCELL_HASH_SHIFT == tagOf(hash) {
			return probe, true
		} else if cell&passedMask == 0 {
			break
		}
	}
	return 0, false
}

// add takes a hash that find does not know, unless there is no free cell within reach.
func (x *planIndex) add(hash uint64, place uint32) (probe int, ok bool) {
	for probe := range int(bpfLayoutMAX_PROBES) {
		if cell := x.cell(hash, probe); *cell&^passedMask == 0 {
			for before := range probe {
				atomic.AddUint64(x.cell(hash, before), 1)
			}
			atomic.OrUint64(cell, tagOf(hash)<<bpfCellCELL_HASH_SHIFT|uint64(place)<<bpfCellCELL_PLACE_SHIFT)
			return probe, true
		}
	}
	return 0, false
}

// remove undoes an add that returned this probe.
func (x *planIndex) remove(hash uint64, probe int) {
	atomic.AndUint64(x.cell(hash, probe), passedMask)
	for before := range probe {
		atomic.AddUint64(x.cell(hash, before), ^uint64(0))
	}
}
