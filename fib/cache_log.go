package fib

import (
	"encoding/binary"
	"iter"
	"slices"
)

var le = binary.LittleEndian

// A record is a header and its decision, in bytes that the garbage collector
// need not look into. Only its used flag ever changes.
//
//	size:32 header-length:16 unreachable:16 drop:8 deliver:8 used:8 hash:32 header
//	and for each copy: port:16 header-length:16 own-source:8 header
type record []byte

const (
	recordHeadLen = 15
	copyHeadLen   = 5
)

func recordSize(header []byte, d Decision) int {
	size := recordHeadLen + len(header)
	for _, c := range d.Copies {
		size += copyHeadLen + len(c.Header)
	}
	return size
}

func flag(b bool) byte {
	if b {
		return 1
	}
	return 0
}

func (r record) fill(hash uint32, header []byte, d Decision) {
	b := le.AppendUint16(le.AppendUint16(le.AppendUint32(r[:0], uint32(len(r))), uint16(len(header))), d.Unreachable)
	b = append(le.AppendUint32(append(b, byte(d.Drop), flag(d.Deliver), flag(false)), hash), header...)
	for _, c := range d.Copies {
		b = le.AppendUint16(le.AppendUint16(b, uint16(c.Port)), uint16(len(c.Header)))
		b = append(append(b, flag(c.OwnSource)), c.Header...)
	}
}

func (r record) header() []byte    { return r[recordHeadLen:][:le.Uint16(r[4:])] }
func (r record) hash() uint32      { return le.Uint32(r[11:]) }
func (r record) used() bool        { return r[10] != 0 }
func (r record) setUsed(used bool) { r[10] = flag(used) }

func (r record) decision(copies []Copy) Decision {
	for rest := r[recordHeadLen+len(r.header()):]; len(rest) > 0; {
		end := copyHeadLen + int(le.Uint16(rest[2:]))
		copies = append(copies, Copy{Port: Port(le.Uint16(rest)), OwnSource: rest[4] != 0, Header: rest[copyHeadLen:end:end]})
		rest = rest[end:]
	}
	return Decision{Unreachable: le.Uint16(r[6:]), Drop: Drop(r[8]), Deliver: r[9] != 0, Copies: copies}
}

// A position is where a record lies: its chunk's number, then its offset. It is never 0.
type position uint32

const (
	offsetBits = 16
	chunkLen   = 1 << offsetBits
	// chunkNumbers is where chunk numbers wrap around. Far fewer chunks are ever in use at once.
	chunkNumbers = 1<<(32-offsetBits) - 1
)

// A recordLog is a queue of records. It never reuses a chunk, so readers need no lock.
type recordLog struct {
	chunks [][]byte
	first  int // the number of chunks[0], less 1
	oldest int // the offset of the oldest record in it
	bytes  int
	spare  []byte // the next chunk
}

func (l *recordLog) position(chunk, offset int) position {
	return position(((l.first+chunk)%chunkNumbers+1)<<offsetBits | offset)
}

func (l *recordLog) record(at position) record {
	chunk := (int(at>>offsetBits) - 1 - l.first + chunkNumbers) % chunkNumbers
	r := l.chunks[chunk][at%chunkLen:]
	return r[:le.Uint32(r)]
}

// prepare gets the next chunk ready. It touches each page, as a page fault is slow.
func (l *recordLog) prepare() {
	if l.spare == nil && len(l.chunks) > 0 {
		l.spare = make([]byte, chunkLen)
		for page := range slices.Chunk(l.spare, 4096) {
			page[0] = 1
		}
	}
}

// push returns room for a new record. A record that is longer than a chunk gets a chunk of its own.
func (l *recordLog) push(size int) (position, record) {
	last := len(l.chunks) - 1
	if last < 0 || len(l.chunks[last])+size > chunkLen {
		l.chunks, l.spare, last = append(l.chunks, slices.Grow(l.spare[:0], max(size, chunkLen))), nil, last+1
	}
	offset := len(l.chunks[last])
	l.chunks[last], l.bytes = l.chunks[last][:offset+size], l.bytes+size
	return l.position(last, offset), l.chunks[last][offset:]
}

func (l *recordLog) oldestFirst() iter.Seq[record] {
	return func(yield func(record) bool) {
		offset := l.oldest
		for _, chunk := range l.chunks {
			for rest := chunk[offset:]; len(rest) > 0; rest = rest[le.Uint32(rest):] {
				if !yield(rest[:le.Uint32(rest)]) {
					return
				}
			}
			offset = 0
		}
	}
}

// pop takes the oldest record from a log that is not empty.
func (l *recordLog) pop() (position, record) {
	if l.oldest == len(l.chunks[0]) {
		l.chunks[0] = nil
		l.chunks, l.first, l.oldest = l.chunks[1:], (l.first+1)%chunkNumbers, 0
	}
	at := l.position(0, l.oldest)
	r := l.record(at)
	l.oldest, l.bytes = l.oldest+len(r), l.bytes-len(r)
	return at, r
}
