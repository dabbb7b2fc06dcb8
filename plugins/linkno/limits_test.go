package linkno_test

import (
	"bytes"
	"testing"

	"github.com/mrh-nos/mrh-nos/plugins/internal/schemetest"
)

func TestChoiceOfForm(t *testing.T) {
	for _, c := range []struct {
		why    string
		links  []int
		header string
	}{
		{"a tie", []int{2, 3}, "29000702 02 00 888c"},
		{"bits are shorter", []int{2, 3, 4}, "29000702 80 00 8170"},
		{"the highest link of a list", []int{31}, "29000701 01 0000 fc"},
		{"too high for a list", []int{32}, "29010705 80 000000000000 8400000001"},
	} {
		n := schemetest.Star(t, 0, c.links...)
		if got := n.Carry(t, scheme, n.Broadcast(t, scheme))[0]; !bytes.Equal(got, schemetest.Hex(t, c.header)) {
			t.Errorf("%s: got %x, want %s", c.why, got, c.header)
		}
	}
}

func TestHighestLink(t *testing.T) {
	for form, highest := range map[string]int{"both-flags": 1016, "leaf-flag": 31, "basic": 15} {
		n := schemetest.Star(t, 0, schemetest.Range(2, highest)...)
		n.Carry(t, scheme, n.Broadcast(t, scheme), "form", form)
	}
	n := schemetest.Star(t, 0, 2, 1017)
	n.CannotEncode(t, scheme, n.Broadcast(t, scheme), `node "hub", link 1017`)
	n = schemetest.Star(t, 0, 2, 16)
	n.CannotEncode(t, scheme, n.Broadcast(t, scheme), `node "hub", link 16`, "form", "basic")
	n.CannotEncode(t, scheme, n.Broadcast(t, scheme), `form "tiny" is not one of`, "form", "tiny")
}

// Beyond pointer 63 only link bits+ can be reached.
func TestLongPath(t *testing.T) {
	n := schemetest.Chain(t, 60)
	if got := n.Carry(t, scheme, n.Broadcast(t, scheme)); len(got) != 1 {
		t.Errorf("%d packets, want 1", len(got))
	}
	n.CannotEncode(t, scheme, n.Broadcast(t, scheme), "too long for the pointers of form basic", "form", "basic")
}

func TestMalformed(t *testing.T) {
	n := schemetest.Figure(t, "linkno.yaml")
	for header, want := range map[string]string{
		"29000701 01 0000 a4": "node 1 has no link 9",
		"29000702 80 00 8100": "names no link",
		"29000703 01 0801 84": "link 2 leads to an empty block",
		"29000702 01 00 0840": "link 2 leads to an empty block",
		"29000703 01 0441 84": "link 1: the tree cannot go on",
		"29000703 01 4901 84": "pointer 257",
		"29000702 80 00 0140": "runs past the end",
	} {
		n.Refuses(t, scheme, "PE1", header, want)
	}
}
