package sdk

import (
	"encoding/binary"
	"iter"
	"math/bits"
)

// A BitWriter packs fields, most significant bit first. The zero value is empty.
type BitWriter struct {
	data []byte
	n    int
}

// Len returns the number of bits written.
func (w *BitWriter) Len() int { return w.n }

// Bytes returns what was written, padded with zeros to a whole byte.
func (w *BitWriter) Bytes() []byte { return w.data }

// Write appends the low width bits of value.
func (w *BitWriter) Write(width, value int) {
	w.Set(w.Reserve(width), width, value)
}

// Reserve appends width zero bits and returns their offset, for [BitWriter.Set].
func (w *BitWriter) Reserve(width int) (offset int) {
	offset = w.n
	w.n += width
	w.data = append(w.data, make([]byte, (w.n+7)/8-len(w.data))...)
	return offset
}

// Set overwrites a field that was written or reserved.
func (w *BitWriter) Set(offset, width, value int) {
	PutBits(w.data, offset, width, value)
}

// PutBits overwrites the width bits at offset in data with the low bits of value.
func PutBits(data []byte, offset, width, value int) {
	for ; offset%8 == 0 && width >= 8; offset, width = offset+8, width-8 {
		data[offset/8] = byte(value >> (width - 8))
	}
	for width > 0 {
		n := min(width, 8-offset%8)
		shift := 8 - offset%8 - n
		mask := byte(1<<n-1) << shift
		width -= n
		data[offset/8] = data[offset/8]&^mask | byte(value>>width)<<shift&mask
		offset += n
	}
}

func getBits(data []byte, offset, width int) (value int) {
	// Nearly every field lies within one word of the header.
	if start := min(offset/8, len(data)-8); start >= 0 && width > 0 && offset+width <= 8*start+64 {
		return int(binary.BigEndian.Uint64(data[start:]) << uint(offset-8*start) >> uint(64-width))
	}
	for width > 0 {
		n := min(width, 8-offset%8)
		value = value<<n | int(data[offset/8]>>(8-offset%8-n))&(1<<n-1)
		offset += n
		width -= n
	}
	return value
}

// A BitString is a run of bits in a header. It shares the header's memory.
type BitString struct {
	data          []byte
	offset, width int
}

// Len returns the number of bits.
func (s BitString) Len() int { return s.width }

// Ones yields the position of each bit that is set, from 0 at the left.
func (s BitString) Ones() iter.Seq[int] {
	return func(yield func(int) bool) {
		for at := 0; at < s.width; at += 8 {
			for b := s.byteAt(at); b != 0; {
				bit := bits.LeadingZeros8(b)
				if !yield(at + bit) {
					return
				}
				b &^= 0x80 >> bit
			}
		}
	}
}

// CopyTo writes the bits to the start of dst, padded with zeros to a whole byte.
func (s BitString) CopyTo(dst []byte) {
	for at := 0; at < s.width; at += 24 {
		n := min(24, s.width-at)
		for i, group := 0, getBits(s.data, s.offset+at, n)<<(24-n); i < n; i += 8 {
			dst[(at+i)/8] = byte(group >> (16 - i))
		}
	}
}

// byteAt returns the eight bits from position at, with zeros past the end.
func (s BitString) byteAt(at int) byte {
	n := min(8, s.width-at)
	return byte(getBits(s.data, s.offset+at, n) << (8 - n))
}
