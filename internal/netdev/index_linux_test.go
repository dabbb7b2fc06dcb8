package netdev

import (
	"math/rand/v2"
	"testing"
)

// crowded returns hashes whose home buckets lie close together, around the end of the index.
func crowded(n int, random *rand.Rand) []uint64 {
	hashes := make([]uint64, n)
	for i := range hashes {
		hashes[i] = uint64(random.IntN(n/2)-n/4)<<(64-bpfLayoutINDEX_BITS) | uint64(2*i)
	}
	return hashes
}

func TestTheIndexIsAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	x, distances, hashes := new(decisionIndex), map[uint64]int{}, crowded(100, random)
	for range 20_000 {
		offset := random.IntN(len(hashes))
		hash := hashes[offset]
		distance, found := x.find(hash)
		if want, added := distances[hash]; found != added || distance != want {
			t.Fatalf("hash %x: found %t at %d, added %t at %d", hash, found, distance, added, want)
		}
		if !found {
			distances[hash], _ = x.add(hash, uint32(offset))
			continue
		}
		if got := uint32(*x.bucket(hash, distance)) >> bpfBucketBUCKET_OFFSET_SHIFT; got != uint32(offset) {
			t.Fatalf("hash %x is at offset %d, want %d", hash, got, offset)
		}
		x.remove(hash, distance)
		delete(distances, hash)
	}
	for hash, distance := range distances {
		x.remove(hash, distance)
	}
	if *x != (decisionIndex{}) {
		t.Error("an emptied index still has marks, which would lengthen every search")
	}
}

func TestTheIndexDeclinesWhatTheProgramCouldNotReach(t *testing.T) {
	x := new(decisionIndex)
	for i := range int(bpfLayoutMAX_DISTANCE) + 1 {
		if _, ok := x.add(uint64(2*i), 0); ok != (i < int(bpfLayoutMAX_DISTANCE)) {
			t.Fatalf("hash %d of one home bucket: added %t", i, ok)
		}
	}
}
