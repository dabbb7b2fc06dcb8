package svg

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"
)

const (
	hopLength = 130
	// A step of relax visits every pair of nodes, so a large network gets fewer.
	maxRelaxSteps, maxRelaxPairs = 300, 20_000_000
)

// relax moves the nodes until the distance between any two is about that of the hops between
// them (stress majorization). Without a tree to arrange them by, that shows a mesh best.
func (s *scene) relax() {
	hops := s.hopCounts()
	for i, n := range s.nodes {
		n.at = r2.Add(n.at, jitter(i)) // or nodes in a line would stay in it
	}
	for range min(maxRelaxSteps, maxRelaxPairs/len(hops)/len(hops)) {
		for i, n := range s.nodes {
			var sum r2.Vec
			var weights float64
			for j, other := range s.nodes {
				if apart := r2.Sub(n.at, other.at); apart != (r2.Vec{}) {
					wanted := r2.Add(other.at, r2.Scale(hopLength*hops[i][j]/math.Sqrt(r2.Norm2(apart)), apart))
					weight := 1 / (hops[i][j] * hops[i][j])
					sum, weights = r2.Add(sum, r2.Scale(weight, wanted)), weights+weight
				}
			}
			if weights > 0 {
				n.at = r2.Scale(1/weights, sum)
			}
		}
	}
	for range spreadSteps / 4 {
		s.spread()
	}
}

// hopCounts returns the hops between any two nodes. Those with no path count as a little farther than any with one.
func (s *scene) hopCounts() [][]float64 {
	position := map[*node]int{}
	for i, n := range s.nodes {
		position[n] = i
	}
	hops, longest := make([][]float64, len(s.nodes)), 0.0
	for i, from := range s.nodes {
		row := slices.Repeat([]float64{math.Inf(1)}, len(s.nodes))
		hops[i], row[i] = row, 0
		for queue := []*node{from}; len(queue) > 0; queue = queue[1:] {
			further := row[position[queue[0]]] + 1
			for _, e := range queue[0].edges {
				if next := e.other(queue[0]); further < row[position[next]] {
					row[position[next]], queue, longest = further, append(queue, next), max(longest, further)
				}
			}
		}
	}
	for _, row := range hops {
		for j := range row {
			row[j] = min(row[j], longest+1)
		}
	}
	return hops
}
