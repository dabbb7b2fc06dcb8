package svg

import (
	"math"
	"testing"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

func TestALayoutWithoutLocationsKeepsNodesApartAndLinksEven(t *testing.T) {
	for name, file := range map[string]string{
		"one node":                 "nodes: [a]",
		"a ring, and a node alone": "nodes: [a, b, c, d, e, f]\nlinks: [{a: a, b: b}, {a: b, b: c}, {a: c, b: d}, {a: d, b: e}, {a: e, b: a}]",
	} {
		network := expect.Value(topology.Parse("network.yaml", []byte(file)))(t)
		places := LayOut(network).Places
		for i, p := range places {
			for j, q := range places[:i] {
				linked := i < 5 && (i-j == 1 || i-j == 4)
				if d := r2.Norm(r2.Sub(p, q)) / hopLength; !(d > 0.8) || linked && d > 1.5 {
					t.Errorf("%s: nodes %d and %d are %.2f hops apart", name, j, i, d)
				}
			}
		}
		expect.Named(t, name+": the first place is a number", math.IsNaN(places[0].X+places[0].Y), false)
	}
}
