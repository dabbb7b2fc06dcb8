package main

import "github.com/mrh-nos/mrh-nos/plugins/sdk"

// The header is this example's own, not that of RFC 8296:
//
//	Next Header:8  Hdr Ext Len:8  Routing Type:8  Reserved:24  SI:16  BitString
const (
	reservedWidth = 24
	siWidth       = 16

	siOffset = 3*8 + reservedWidth
	fixedLen = (siOffset + siWidth) / 8
)

// locate returns a node's set, and its bit counted from 0 at the left. RFC 8279,
// section 3, counts from 1 at the right.
func locate(node sdk.NodeIndex, length int) (si, bit int) {
	return (int(node) - 1) / length, length - 1 - (int(node)-1)%length
}

// nodeAt is the inverse of locate. Its result can be above every node index.
func nodeAt(si, bit, length int) int {
	return si*length + length - bit
}

// read parses a header for both Forward and Decode.
func read(r *sdk.HeaderReader) (si int, bits sdk.BitString) {
	r.Read("Reserved", reservedWidth)
	si = r.Read("SI", siWidth)
	bits = r.ReadBits("BitString", r.Left())
	for bit := range bits.Ones() { // The first is the highest.
		if node := nodeAt(si, bit, bits.Len()); node > int(sdk.MaxNodeIndex) {
			r.Failf("BFR-id %d is out of range", node)
		}
		return si, bits
	}
	r.Failf("the BitString names no egress")
	return si, bits
}

// Decode is optional. It lets "mrh-nos decode" show the header field by field.
func (scheme) Decode(header []byte, view sdk.View) ([]sdk.Field, error) {
	r := sdk.RecordHeader(header)
	if si, bits := read(&r); r.Err() == nil {
		for bit := range bits.Ones() {
			r.Note(8*fixedLen, view.NodeName(sdk.NodeIndex(nodeAt(si, bit, bits.Len()))))
		}
	}
	return r.Fields()
}
