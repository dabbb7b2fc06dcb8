package flexbits

import (
	_ "embed"
	"encoding/binary"
	"math/bits"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

//go:generate sh ../sdk/bpf/compile bpf/forward.c
//go:embed bpf/forward.o
var program []byte

// The widths of bpf/forward.c.
const (
	scanWidth = 12
	maskWidth = 32 - hopWidth
	hopWidth  = 10
	selfHop   = 1<<hopWidth - 1
)

// Kernel lays out struct tables of bpf/forward.c, which has room for 1,022 next hops.
func (f *forwarder) Kernel() sdk.Kernel {
	if len(f.nift) >= selfHop {
		return sdk.Kernel{}
	}
	le := binary.LittleEndian
	tables := make([]byte, 1<<scanWidth+2<<hopWidth)
	for i := range 1 << scanWidth {
		tables[i] = byte(scanWidth - bits.Len(uint(i)))
	}
	for i, hop := range f.nift {
		le.PutUint16(tables[1<<scanWidth+2*(i+1):], uint16(hop.Index))
	}
	for index := range min(max(len(f.row), f.self+1), int(sdk.MaxNodeIndex)+1) {
		tables = le.AppendUint32(tables, f.kernelRow(index))
	}
	return sdk.Kernel{Program: program, Tables: tables}
}

// kernelRow returns one row of the kernel's table: a bit mask of the indexes, from this one on, that have the
// same next hop, followed by that next hop.
func (f *forwarder) kernelRow(index int) uint32 {
	if index == f.self {
		return selfHop
	}
	if index >= len(f.row) || f.row[index] == 0 {
		return 0
	}
	row := uint32(f.row[index])
	for i, hop := range f.row[index:min(index+maskWidth, len(f.row))] {
		if hop == f.row[index] && index+i != f.self {
			row |= 1 << (31 - i)
		}
	}
	return row
}
