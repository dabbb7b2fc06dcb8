package show

import (
	"slices"
	"testing"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
)

func TestFlowRateBeyond32Bits(t *testing.T) {
	const tenGigabits = "10000000000"
	state := &gen.Mrh_Mrh_Flows_Flow_State{OctetsPerSecond: new(uint32(1_250_000_000))}
	cells := flowEnd{Mrh_Mrh_Flows_Flow_State: state}.row()
	if !slices.ContainsFunc(cells, func(c cell) bool { return c.text == tenGigabits && string(c.json) == tenGigabits }) {
		t.Errorf("no cell says %s bits per second: %v", tenGigabits, cells)
	}
}
