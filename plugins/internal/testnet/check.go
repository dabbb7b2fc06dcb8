package testnet

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// Carry encodes a tree and follows its packets. Each egress must get exactly one
// copy, no other node any, and only the tree's links may be used.
func (r *Run) Carry(ctx context.Context, tree *sdk.Node) (Trace, error) {
	copies, err := r.Encode(tree)
	if err != nil {
		return Trace{}, err
	}
	t, err := r.Send(ctx, tree.Index, sdk.Decision{Copies: copies}, r.onTree(tree))
	if errors.Is(err, ErrRefused) {
		// A scheme may refuse a tree, but never a header that it encoded itself. So the error must not wrap
		// ErrRefused.
		err = errors.New(err.Error())
	}
	if err != nil {
		return t, err
	}
	if t.Unreachable != 0 {
		return t, fmt.Errorf("%d egresses were counted unreachable, but all have a route", t.Unreachable)
	}
	return t, r.CheckDelivery(t, tree.Egresses())
}

// CheckDelivery requires one copy at each of the egresses, and none elsewhere.
func (r *Run) CheckDelivery(t Trace, egresses []*sdk.Node) error {
	got := make(map[sdk.NodeIndex]int)
	for _, at := range t.Delivered {
		got[at]++
	}
	for _, e := range egresses {
		if got[e.Index] != 1 {
			return fmt.Errorf("the egress %s got %d copies", e.Name, got[e.Index])
		}
		delete(got, e.Index)
	}
	for _, at := range t.Delivered {
		if got[at] != 0 {
			return fmt.Errorf("%s delivered, but is not an egress", r.Network[at].Name)
		}
	}
	return nil
}

func (r *Run) onTree(tree *sdk.Node) func(Hop) bool {
	if r.info.NeedsNIFT {
		steps := make(map[[2]sdk.NodeIndex]bool)
		for _, e := range tree.Egresses() {
			for at := tree.Index; at != e.Index && at != 0; {
				next := r.Network.NextHop(at, e.Index)
				steps[[2]sdk.NodeIndex{at, next}], at = true, next
			}
		}
		return func(h Hop) bool { return steps[[2]sdk.NodeIndex{h.From, h.Link.Neighbor}] }
	}
	nodes := make(map[sdk.NodeIndex][]sdk.Branch)
	for queue := []*sdk.Node{tree}; len(queue) > 0; queue = queue[1:] {
		nodes[queue[0].Index] = queue[0].Branches
		for _, b := range queue[0].Branches {
			queue = append(queue, b.To)
		}
	}
	return func(h Hop) bool {
		return slices.ContainsFunc(nodes[h.From], func(b sdk.Branch) bool { return b.Link.Number == h.Link.Number })
	}
}

// Decode returns a header's fields, which must be in order and inside the header.
func Decode(d sdk.Decoder, header []byte, view sdk.View) ([]sdk.Field, error) {
	input := slices.Clip(bytes.Clone(header))
	fields, err := d.Decode(input, view)
	if !bytes.Equal(input, header) {
		return nil, fmt.Errorf("header %x: the decoder changed its input", header)
	}
	last := 0
	for _, f := range fields {
		if f.Name == "" || f.Offset < last || f.Width < 0 || f.Offset+f.Width > 8*len(header) {
			return nil, fmt.Errorf("header %x: the field %q, %d bits at %d, is unnamed, out of order or outside the header",
				header, f.Name, f.Width, f.Offset)
		}
		last = f.Offset
	}
	if err != nil {
		return fields, fmt.Errorf("header %x: the decoder %w it: %w", header, ErrRefused, err)
	}
	return fields, nil
}
