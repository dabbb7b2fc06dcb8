package flexbits

import (
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

type encoder struct{ sdk.Settings }

// Encode builds the packets for each next hop (section 5.1).
func (e encoder) Encode(ingress *sdk.Node) ([]sdk.Copy, error) {
	room := min(maxSubTree, e.HeaderBudget/sdk.HeaderUnit*sdk.HeaderUnit-fixedLen)
	var copies []sdk.Copy
	for _, b := range ingress.Branches {
		indexes, err := egressIndexes(b.To)
		if err != nil {
			return nil, err
		}
		for len(indexes) > 0 {
			subTree, n := shortestMix(indexes, room)
			if n <= 1 && room >= 0 && indexes[0] == int(b.To.Index) {
				subTree, n = nil, 1 // The next hop alone needs only SL = 0.
			}
			if n == 0 {
				return nil, fmt.Errorf("node %q, next hop %q: the header budget of %d bytes has no room for an index",
					ingress.Name, b.To.Name, e.HeaderBudget)
			}
			copies = append(copies, sdk.Copy{NextHop: b.To.Index, Header: e.header(subTree)})
			indexes = indexes[n:]
		}
	}
	return copies, nil
}

func egressIndexes(nextHop *sdk.Node) ([]int, error) {
	var indexes []int
	for _, egress := range nextHop.Egresses() {
		if egress.Index == 0 || egress.Index > sdk.MaxNodeIndex {
			return nil, fmt.Errorf("node %q: index %d is not from 1 to %d", egress.Name, egress.Index, sdk.MaxNodeIndex)
		}
		indexes = append(indexes, int(egress.Index))
	}
	slices.Sort(indexes)
	return slices.Compact(indexes), nil
}

func (e encoder) header(subTree []byte) []byte {
	h := sdk.NewHeader(e.RoutingType, fixedLen+len(subTree))
	sdk.PutBits(h, versionOffset, versionWidth, version)
	putPointers(h, len(subTree), len(subTree))
	copy(h[len(h)-len(subTree):], subTree)
	return h
}

// shortestMix encodes as many of the ascending indexes as fit in room bytes, in
// the shortest mix of the two forms (section 2.3), and says how many that is.
func shortestMix(indexes []int, room int) (subTree []byte, n int) {
	// The first i indexes take size[i] bytes, and their last item starts at indexes[from[i]].
	size, from := []int{0}, []int{0}
	// rank orders the indexes at which a bitstring could start: wherever the bitstring ends, a lower rank
	// never gives a longer total. starts holds, by ascending rank, those from which a bitstring can still
	// reach the current index.
	rank := func(i int) int { return 8*size[i] - indexes[i] }
	var starts []int
	for i, index := range indexes {
		for len(starts) > 0 && rank(starts[len(starts)-1]) >= rank(i) {
			starts = starts[:len(starts)-1]
		}
		starts = append(starts, i)
		for index-indexes[starts[0]] >= maxBitstringBits {
			starts = starts[1:]
		}
		start := starts[0]
		best := size[start] + bitstringHeadLen + bitstringSize(indexes[start], index)
		if explicit := size[i] + explicitLen; explicit <= best {
			best, start = explicit, i
		}
		if best > room {
			break
		}
		size, from = append(size, best), append(from, start)
	}
	n = len(size) - 1
	return writeItems(indexes[:n], from), n
}

func writeItems(indexes, from []int) []byte {
	var items [][]int
	for end := len(indexes); end > 0; end = from[end] {
		items = append(items, indexes[from[end]:end])
	}
	var w sdk.BitWriter
	for _, run := range slices.Backward(items) {
		if len(run) == 1 {
			writeExplicit(&w, run[0])
		} else {
			writeBitstring(&w, run)
		}
	}
	return w.Bytes()
}
