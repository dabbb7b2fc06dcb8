package fib_test

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/mrh-nos/mrh-nos/fib"
)

// randomFlow differs from others in few bits, so that ranges overlap.
func randomFlow(random *rand.Rand) fib.Flow {
	size := []int{4, 16}[random.IntN(2)]
	address := func(first byte) netip.Addr {
		b := make([]byte, size)
		b[0], b[1], b[size-1] = first, byte(random.IntN(2)), byte(random.IntN(4))
		a, _ := netip.AddrFromSlice(b)
		return a
	}
	return fib.Flow{Source: address(32), Group: address(0xef)}
}

func TestTheLongestGroupPrefixWinsAndThenTheLongestSource(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var table fib.RangeTable[fib.Range]
	all := map[fib.Range]bool{}
	for range 3000 {
		f := randomFlow(random)
		prefix := func(a netip.Addr) netip.Prefix {
			return netip.PrefixFrom(a, []int{8, 16, a.BitLen() - 1, a.BitLen()}[random.IntN(4)]).Masked()
		}
		r := fib.Range{Group: prefix(f.Group)}
		if random.IntN(3) > 0 {
			r.Source = prefix(f.Source)
		}
		before, size := table, table.Len()
		if table = table.Clone(); random.IntN(4) == 0 {
			table.Set(r, r)
			all[r] = true
		} else {
			table.Delete(r)
			delete(all, r)
		}
		if before.Len() != size || table.Len() != len(all) {
			t.Fatalf("the table has %d of %d ranges, and its original %d of %d", table.Len(), len(all), before.Len(), size)
		}

		f = randomFlow(random)
		holding := slices.DeleteFunc(slices.Collect(maps.Keys(all)), func(r fib.Range) bool {
			return !r.Group.Contains(f.Group) || r.Source.IsValid() && !r.Source.Contains(f.Source)
		})
		want := slices.MaxFunc(append(holding, fib.Range{}), func(a, b fib.Range) int {
			return cmp.Or(cmp.Compare(a.Group.Bits(), b.Group.Bits()), cmp.Compare(a.Source.Bits(), b.Source.Bits()))
		})
		if got, ok := table.Match(f); got != want || ok != (len(holding) > 0) {
			t.Fatalf("%s matches %s, not %s", f, got, want)
		}
	}
}
