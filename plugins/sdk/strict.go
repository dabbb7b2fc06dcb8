package sdk

import (
	"cmp"
	"fmt"
	"slices"
)

// A Strictness is a value of the option "strict", for a scheme that uses a [Layout]. To go from off to on
// without loss, first set every node to the value between them, so that no ingress sends a header that a
// strict forwarder would refuse.
type Strictness string

const (
	// StrictOff lets the encoder share equal blocks.
	StrictOff Strictness = "off"
	// StrictEncode makes only the encoder strict: it shares no block.
	StrictEncode Strictness = "encode"
	// StrictOn also makes the forwarder call [SeparateBlocks].
	StrictOn Strictness = "on"
)

// StrictOption describes the option.
func StrictOption() Option {
	return Option{
		Name:    "strict",
		Summary: "Whether blocks may not be shared, which bounds the copies of a forged header",
		Default: string(StrictOff),
		Values:  []string{string(StrictOff), string(StrictEncode), string(StrictOn)},
	}
}

// StrictnessOf returns the option's value.
func StrictnessOf(s Settings) (Strictness, error) {
	option := StrictOption()
	value := cmp.Or(s.Options[option.Name], option.Default)
	if !slices.Contains(option.Values, value) {
		return "", fmt.Errorf("%s %q is not one of %q", option.Name, value, option.Values)
	}
	return Strictness(value), nil
}

// slByte is where such a scheme has SL, the pointer to a node's first block.
const slByte = 3

// A BlockGroup is a block behind a split link, as the pointers to it and just past it.
type BlockGroup struct{ Pointer, End int }

// SeparateBlocks is for headers whose fourth byte is SL, the pointer to the next node's block.
// It leaves each copy only its fixed fields and the bytes from its SL to the next
// of this node's pointers, and erases the rest. It fails if two pointers are equal, or one
// leads into a group. The caller has checked that all lead past the node's first block.
//
// So the node's blocks and the bytes left to each copy are all disjoint. Every copy is named
// by a set bit of its own in those blocks, in a bitstring or a link number, and no copy keeps
// that bit. By induction, a header causes at most as many copies in the whole network as its
// sub-tree has bits set: at most 8 for each byte, and 2,040 in the 255 bytes that SL reaches.
func SeparateBlocks(copies []Copy, fixedLen int, groups []BlockGroup) error {
	var starts [256]bool
	for _, g := range groups {
		starts[g.Pointer] = true
	}
	for _, c := range copies {
		sl := c.Header[slByte]
		if sl != 0 && starts[sl] {
			return fmt.Errorf("link %d shares the block at %d, and the scheme is strict", c.Link, sl)
		}
		starts[sl] = true
	}
	next := func(pointer int) int {
		for pointer--; pointer > 0 && !starts[pointer]; pointer-- {
		}
		return max(pointer, 0)
	}
	for _, g := range groups {
		if inside := next(g.Pointer); inside > g.End {
			return fmt.Errorf("pointer %d leads into the block at %d, and the scheme is strict", inside, g.Pointer)
		}
	}
	for _, c := range copies {
		h, sl := c.Header, int(c.Header[slByte])
		clear(h[fixedLen : len(h)-sl])
		clear(h[len(h)-next(sl):])
	}
	return nil
}
