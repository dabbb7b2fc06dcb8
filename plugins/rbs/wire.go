package rbs

import "github.com/mrh-nos/mrh-nos/plugins/sdk"

// The fixed fields and the RBS sub-TLV (section 5, Figures 5 and 6). Widths and
// offsets are in bits; the offsets are those of a header with no other TLV.
const (
	segmentsLeftWidth = 8
	subTypeWidth      = 8
	reservedWidth     = 24
	typeWidth         = 8
	lengthWidth       = 16
	tlvReservedWidth  = 8

	subTypeOffset = 3*8 + segmentsLeftWidth
	typeOffset    = subTypeOffset + subTypeWidth + reservedWidth
	lengthOffset  = typeOffset + typeWidth
	tlvHeadWidth  = typeWidth + lengthWidth + tlvReservedWidth

	subTypeRBS = 1
	typeRBS    = 1
)

// The RBS address (sections 3.1 and 3.2, Figures 1 and 3).
const (
	totalLenWidth   = 16
	addressingWidth = 8

	totalLenOffset = typeOffset + tlvHeadWidth
	fixedLen       = (totalLenOffset + totalLenWidth) / 8
	maxAddressed   = 1<<addressingWidth - 1
)

// An entry is one set bit of a BitString.
type entry struct {
	link sdk.Link
	// The next hop's RecursiveUnit, if the link is recursive.
	offset, width int
}

// recursive is the BIFT's flag (section 3.3): whether the far end reads a unit of its own.
func recursive(link sdk.Link) bool {
	return !link.Client && (link.Type == sdk.LinkP2P || link.Type == sdk.LinkEgress)
}

// readFixed reads up to the RecursiveUnit, and confines r to it.
func readFixed(r *sdk.HeaderReader) {
	if left := r.Read("Segments Left", segmentsLeftWidth); left != 0 {
		r.Failf("Segments Left is %d, not 0", left)
	}
	if subType := r.Read("Sub-type", subTypeWidth); subType != subTypeRBS {
		r.Failf("sub-type %d is not RBS", subType)
	}
	r.Read("Reserved", reservedWidth)
	findTLV(r)
	totalLen := r.Read("TotalLen", totalLenWidth)
	if totalLen > r.Left() {
		r.Failf("TotalLen %d runs past the TLV", totalLen)
	}
	r.Window(r.Offset(), r.Offset()+totalLen)
}

// findTLV skips other TLVs, and confines r to the data of the RBS one.
func findTLV(r *sdk.HeaderReader) {
	for r.Left() >= tlvHeadWidth {
		kind, length := r.Read("Type", typeWidth), r.Read("Length", lengthWidth)
		r.Read("Reserved", tlvReservedWidth)
		if 8*length > r.Left() {
			r.Failf("a TLV's Length %d runs past the end", length)
		}
		if kind == typeRBS {
			r.Window(r.Offset(), r.Offset()+8*length)
			return
		}
		r.ReadBits("Value", 8*length)
	}
	r.Failf("the header has no RBS TLV")
}

// headerLen returns the length of a header whose unit has totalLen bits.
func headerLen(totalLen int) int { return sdk.HeaderLen(fixedLen + (totalLen+7)/8) }

// putFixed fills in a zeroed header from Segments Left to TotalLen.
func putFixed(header []byte, totalLen int) {
	sdk.PutBits(header, subTypeOffset, subTypeWidth, subTypeRBS)
	sdk.PutBits(header, typeOffset, typeWidth, typeRBS)
	sdk.PutBits(header, lengthOffset, lengthWidth, (totalLenWidth+totalLen+7)/8)
	sdk.PutBits(header, totalLenOffset, totalLenWidth, totalLen)
}

// readUnit reads into buf the BitString and AddressingFields of the unit that r is confined to.
func readUnit(r *sdk.HeaderReader, t *sdk.Tables, buf []entry) []entry {
	entries, units := buf, 0
	for bit := range r.ReadBits("BitString", int(t.MaxLink)).Ones() {
		link, ok := t.Link(sdk.LinkNumber(bit + 1))
		if !ok || link.Type == sdk.LinkSplit {
			r.Failf("node %d has no link %d", t.Self, bit+1)
		}
		if recursive(link) {
			units++
		}
		entries = append(entries, entry{link: link})
	}
	switch {
	case len(entries) == 0:
		r.Failf("node %d: the BitString names no link", t.Self)
	case units == 0 && r.Left() > 0:
		r.Failf("node %d: %d bits follow a BitString with no recursive link", t.Self, r.Left())
	case units > 0:
		readAddressing(r, t.Self, entries, units)
	}
	return entries
}

// readAddressing finds the units of the recursive links. The last takes what is left.
func readAddressing(r *sdk.HeaderReader, self sdk.NodeIndex, entries []entry, units int) {
	offset, end := r.Offset()+(units-1)*addressingWidth, r.Offset()+r.Left()
	for i := range entries {
		e := &entries[i]
		if !recursive(e.link) {
			continue
		}
		e.offset, e.width = offset, end-offset
		if units--; units > 0 {
			e.width = r.Read("AddressingField", addressingWidth)
		}
		if offset += e.width; e.width <= 0 {
			r.Failf("node %d, link %d: the link is recursive, but has no unit", self, e.link.Number)
		} else if offset > end {
			r.Failf("node %d, link %d: its unit of %d bits runs past the end", self, e.link.Number, e.width)
		}
	}
}

// unit reads a next hop's RecursiveUnit as one field.
func (e entry) unit(r *sdk.HeaderReader) sdk.BitString {
	r.Window(e.offset, e.offset+e.width)
	return r.ReadBits("RecursiveUnit", e.width)
}
