package netdev

import (
	"math/rand/v2"
	"testing"
)

// crowded returns hashes whose home cells lie close together, around the end of the index.
func crowded(n int, random *rand.Rand) []uint64 {
	hashes := make([]uint64, n)
	for i := range hashes {
		hashes[i] = uint64(random.IntN(n/2)-n/4)<<(64-bpfLayoutINDEX_BITS) | uint64(2*i)
	}
	return hashes
}

func TestTheIndexIsAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	x, probes, hashes := new(planIndex), map[uint64]int{}, crowded(100, random)
	for range 20_000 {
		place := random.IntN(len(hashes))
		hash := hashes[place]
		probe, found := x.find(hash)
		if want, added := probes[hash]; found != added || probe != want {
			t.Fatalf("hash %x: found %t at %d, added %t at %d", hash, found, probe, added, want)
		}
		if !found {
			probes[hash], _ = x.add(hash, uint32(place))
			continue
		}
		if got := uint32(*x.cell(hash, probe)) >> bpfCellCELL_PLACE_SHIFT; got != uint32(place) {
			t.Fatalf("hash %x is at place %d, want %d", hash, got, place)
		}
		x.remove(hash, probe)
		delete(probes, hash)
	}
	for hash, probe := range probes {
		x.remove(hash, probe)
	}
	if *x != (planIndex{}) {
		t.Error("an emptied index still has marks, which would lengthen every search")
	}
}

func TestTheIndexDeclinesWhatTheProgramCouldNotReach(t *testing.T) {
	x := new(planIndex)
	for i := range int(bpfLayoutMAX_PROBES) + 1 {
		if _, ok := x.add(uint64(2*i), 0); ok != (i < int(bpfLayoutMAX_PROBES)) {
			t.Fatalf("hash %d of one home cell: added %t", i, ok)
		}
	}
}
