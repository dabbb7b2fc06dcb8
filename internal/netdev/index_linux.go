package netdev

import (
	"encoding/binary"
	"slices"
	"sync/atomic"
)

const goldenRatio = 0x9e3779b97f4a7c15 // times 2^64: a multiplier that mixes well

// mix must agree with mix in the program.
func mix(hash, word uint64) uint64 {
	hash = (hash ^ word) * goldenRatio
	return (hash ^ hash>>32) * goldenRatio
}

func hashHeader(hash uint64, header []byte) uint64 {
	for word := range slices.Chunk(header, 8) {
		hash = mix(hash, binary.NativeEndian.Uint64(word))
	}
	return hash
}

// A decisionIndex finds the offset of a decision's replication list by the hash of its header,
// with linear probing. The program reads it while it changes, so an entry never moves. Instead
// each bucket counts the entries that overflowed past it, and a search ends at the first
// bucket with none.
type decisionIndex [1 << bpfLayoutINDEX_BITS]uint64

const overflowMask = uint64(bpfBucketBUCKET_OVERFLOW)

func (x *decisionIndex) bucket(hash uint64, distance int) *uint64 {
	return &x[(int(hash>>(64-bpfLayoutINDEX_BITS))+distance)%len(x)]
}

func tagOf(hash uint64) uint64 { return uint64(uint32(hash) | 1) }

// find returns how far from its home bucket a hash is.
func (x *decisionIndex) find(hash uint64) (distance int, ok bool) {
	for distance := range int(bpfLayoutMAX_DISTANCE) {
		if bucket := *x.bucket(hash, distance); bucket>>bpfBucketBUCKET_HASH_SHIFT == tagOf(hash) {
			return distance, true
		} else if bucket&overflowMask == 0 {
			break
		}
	}
	return 0, false
}

// add stores a hash that is not in the index yet. It fails if no bucket near the hash's own is
// free.
func (x *decisionIndex) add(hash uint64, offset uint32) (distance int, ok bool) {
	for distance := range int(bpfLayoutMAX_DISTANCE) {
		if bucket := x.bucket(hash, distance); *bucket&^overflowMask == 0 {
			for before := range distance {
				atomic.AddUint64(x.bucket(hash, before), 1)
			}
			atomic.OrUint64(bucket, tagOf(hash)<<bpfBucketBUCKET_HASH_SHIFT|uint64(offset)<<bpfBucketBUCKET_OFFSET_SHIFT)
			return distance, true
		}
	}
	return 0, false
}

// remove undoes an add that returned this distance.
func (x *decisionIndex) remove(hash uint64, distance int) {
	atomic.AndUint64(x.bucket(hash, distance), overflowMask)
	for before := range distance {
		atomic.AddUint64(x.bucket(hash, before), ^uint64(0))
	}
}
