package topology

import (
	"math"
	"slices"
)

// maxRounding is how much of a cost may be lost to rounding without a warning.
const maxRounding = 0.01

// scaleCosts turns the file's costs into whole numbers from 1 to maxCost, as nodes need
// them. It multiplies all by the same power of ten, which keeps the shortest paths.
func (r *resolver) scaleCosts(links []*fileLink) {
	highest := 0.0
	for _, l := range links {
		highest = max(highest, l.costs[0], l.costs[1])
	}
	exponent := 100
	for highest*math.Pow10(exponent) > maxCost {
		exponent--
	}
	scaled := func(cost float64) uint32 { return uint32(max(1, math.Round(cost*math.Pow10(exponent)))) }
	needsLastDigit := func(l *fileLink) bool { return scaled(l.costs[0])%10 != 0 || scaled(l.costs[1])%10 != 0 }
	for exponent > 0 && !slices.ContainsFunc(links, needsLastDigit) {
		exponent--
	}
	warned := false
	for _, l := range links {
		l.Cost, l.ReverseCost = scaled(l.costs[0]), scaled(l.costs[1])
		for _, cost := range l.costs {
			if counted := float64(scaled(cost)) / math.Pow10(exponent); !warned && math.Abs(counted-cost) > maxRounding*cost {
				warned = true
				r.warn(l.errorf("the cost %g counts as %g, since costs are scaled to whole numbers from 1 to %d", cost, counted, maxCost))
			}
		}
	}
}
