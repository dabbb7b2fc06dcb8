package linkno

import (
	"slices"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// The fixed fields (section 4, Figure 9). Widths and offsets are in bits.
const (
	flagWidth = 1 // b, and L, B and P in a block
	slWidth   = 8
	rsvWidth  = 3
	nbWidth   = 4

	slOffset = 3 * 8
	bOffset  = slOffset + slWidth
	nbOffset = bOffset + flagWidth + rsvWidth

	fixedLen = 5
)

// The fields of a block (section 3).
const (
	leafLinkWidth     = 5
	leafPadWidth      = 2
	transitLinkWidth  = 4
	countWidth        = 4 // N-Branches
	reducedCountWidth = 3
	pointerWidth      = 6 // S-Branches+
	sizeWidth         = 7 // S-Bits

	maxBitsLink = (1<<sizeWidth - 1) * 8
)

// A ref says where a node's block is and how to read it: SL, b and nB in the
// fixed fields, or S-Branches+, B and N-Branches in an entry. Zero means a leaf.
type ref struct {
	pointer int
	bits    bool
	count   int
}

// An entry is one link in a block.
type entry struct {
	link sdk.Link
	leaf bool // the L flag
	next ref
	at   int // the offset of the field that stands for the link
}

func readFixed(r *sdk.HeaderReader) ref {
	root := ref{pointer: r.Read("SL", slWidth), bits: r.Read("b", flagWidth) == 1}
	r.Read("Rsv", rsvWidth)
	root.count = r.Read("nB", nbWidth)
	if !r.Descends(root.pointer) {
		r.Failf("SL %d points before the sub-tree", root.pointer)
	}
	return root
}

func putFixed(header []byte, root ref) {
	sdk.PutBits(header, slOffset, slWidth, root.pointer)
	sdk.PutBits(header, bOffset, flagWidth, flag(root.bits))
	sdk.PutBits(header, nbOffset, nbWidth, root.count)
}

// readBlock reads a node's block into buf. Its links have only their numbers until [lookUp].
func readBlock(r *sdk.HeaderReader, block ref, buf []entry) []entry {
	r.Follow(block.pointer)
	var entries []entry
	if block.bits {
		entries = readLinkBits(r, buf)
	} else {
		entries = readList(r, block.count, buf)
	}
	if len(entries) == 0 {
		r.Failf("the block at %d names no link", block.pointer)
	}
	for _, e := range entries {
		switch {
		case e.next == ref{}:
		case e.next.pointer == 0 || !e.next.bits && e.next.count == 0:
			r.Failf("link %d leads to an empty block", e.link.Number)
		case e.next.pointer >= 1<<slWidth || !r.Descends(e.next.pointer):
			r.Failf("link %d: pointer %d does not lead past its own block", e.link.Number, e.next.pointer)
		}
	}
	return entries
}

// lookUp completes the entries' links from the node's link table.
func lookUp(r *sdk.HeaderReader, t *sdk.Tables, entries []entry) {
	for i, e := range entries {
		link, ok := t.Link(e.link.Number)
		switch {
		case !ok || link.Type == sdk.LinkSplit:
			r.Failf("node %d has no link %d", t.Self, e.link.Number)
		case e.next.pointer != 0 && (link.Type == sdk.LinkLocal || link.Client):
			r.Failf("node %d, link %d: the tree cannot go on behind it", t.Self, link.Number)
		}
		entries[i].link = link
	}
}

// readList reads link numbers (Figures 3 and 4).
func readList(r *sdk.HeaderReader, count int, entries []entry) []entry {
	for range count {
		e := entry{leaf: r.Read("L", flagWidth) == 1}
		if e.leaf {
			e.at, e.link.Number = r.Offset(), sdk.LinkNumber(r.Read("Link-No", leafLinkWidth))
			r.Read("Pad", leafPadWidth)
		} else {
			bits := r.Read("B", flagWidth) == 1
			e.at, e.link.Number = r.Offset(), sdk.LinkNumber(r.Read("Link-No", transitLinkWidth))
			e.next = readRef(r, bits, countWidth)
		}
		if slices.ContainsFunc(entries, func(o entry) bool { return o.link == e.link }) {
			r.Failf("link %d is named twice", e.link.Number)
		}
		entries = append(entries, e)
	}
	return entries
}

// fitsList reports whether the entry's link number fits its field in a list.
func (e entry) fitsList() bool {
	if e.leaf {
		return e.link.Number < 1<<leafLinkWidth
	}
	return e.link.Number < 1<<transitLinkWidth
}

func writeList(entries []entry) []byte {
	var w sdk.BitWriter
	for _, e := range entries {
		w.Write(flagWidth, flag(e.leaf))
		if e.leaf {
			w.Write(leafLinkWidth, int(e.link.Number))
			w.Write(leafPadWidth, 0)
		} else {
			w.Write(flagWidth, flag(e.next.bits))
			w.Write(transitLinkWidth, int(e.link.Number))
			writeRef(&w, e.next, countWidth)
		}
	}
	return w.Bytes()
}

// readLinkBits reads link bits+ (Figure 5) and their reduced fields (Figure 6).
func readLinkBits(r *sdk.HeaderReader, entries []entry) []entry {
	allLeaves := r.Read("P", flagWidth) == 1
	size := r.Read("S-Bits", sizeWidth)
	at := r.Offset()
	for bit := range r.ReadBits("Bits", 8*size).Ones() {
		e := entry{link: sdk.Link{Number: sdk.LinkNumber(bit + 1)}, leaf: true, at: at}
		if !allLeaves {
			e.at = r.Offset()
			e.leaf = r.Read("L", flagWidth) == 1
		}
		if !e.leaf {
			e.next = readRef(r, r.Read("B", flagWidth) == 1, reducedCountWidth)
		}
		entries = append(entries, e)
	}
	return entries
}

func writeLinkBits(entries []entry) []byte {
	allLeaves := !slices.ContainsFunc(entries, func(e entry) bool { return !e.leaf })
	size := (int(entries[len(entries)-1].link.Number) + 7) / 8
	var w sdk.BitWriter
	w.Write(flagWidth, flag(allLeaves))
	w.Write(sizeWidth, size)
	bits := w.Reserve(8 * size)
	for _, e := range entries {
		w.Set(bits+int(e.link.Number)-1, 1, 1)
		if !allLeaves {
			w.Write(flagWidth, flag(e.leaf))
		}
		if !e.leaf {
			w.Write(flagWidth, flag(e.next.bits))
			writeRef(&w, e.next, reducedCountWidth)
		}
	}
	return w.Bytes()
}

// readRef reads N-Branches and S-Branches+, which are one field when B is set (Figure 5).
func readRef(r *sdk.HeaderReader, bits bool, countWidth int) ref {
	if bits {
		return ref{bits: true, pointer: r.Read("S-Branches+", countWidth+pointerWidth)}
	}
	return ref{count: r.Read("N-Branches", countWidth), pointer: r.Read("S-Branches+", pointerWidth)}
}

func writeRef(w *sdk.BitWriter, next ref, countWidth int) {
	if next.bits {
		w.Write(countWidth+pointerWidth, next.pointer)
		return
	}
	w.Write(countWidth, next.count)
	w.Write(pointerWidth, next.pointer)
}

func flag(set bool) int {
	if set {
		return 1
	}
	return 0
}
