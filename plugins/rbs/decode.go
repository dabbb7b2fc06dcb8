package rbs

import "github.com/mrh-nos/mrh-nos/plugins/sdk"

// Decode follows the tree as far as the view has link tables, since only they say
// how long a BitString is. Without one, a RecursiveUnit is a single field.
func (scheme) Decode(header []byte, view sdk.View) ([]sdk.Field, error) {
	r := sdk.RecordHeader(header)
	readFixed(&r)
	if r.Left() == 0 {
		r.Failf("the RecursiveUnit is empty")
	}
	decodeUnit(&r, view, view.At, entry{offset: r.Offset(), width: r.Left()}, 1)
	return r.Fields()
}

func decodeUnit(r *sdk.HeaderReader, view sdk.View, node sdk.NodeIndex, in entry, depth int) {
	if r.Err() != nil {
		return
	}
	r.Depth = depth
	t := view.Tables(node)
	if t == nil {
		in.unit(r)
		r.Note(in.offset, "needs the node's link table")
		return
	}
	r.Window(in.offset, in.offset+in.width)
	entries := readUnit(r, t, nil)
	if r.Err() != nil {
		return
	}
	addressing := in.offset + int(t.MaxLink)
	for _, e := range entries {
		r.Note(in.offset, view.LinkName(node, e.link.Number))
		if recursive(e.link) && addressing < r.Offset() {
			r.Note(addressing, "bits for "+view.NodeName(e.link.Neighbor))
			addressing += addressingWidth
		}
	}
	for _, e := range entries {
		if recursive(e.link) {
			decodeUnit(r, view, e.link.Neighbor, e, depth+1)
		}
	}
}
