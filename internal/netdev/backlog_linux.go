package netdev

import (
	"encoding/binary"
	"sync/atomic"

	"github.com/mrh-nos/mrh-nos/fib"
)

// The kernel counts the packets that it punts for want of a decision. Once it has the decision,
// it goes on punting until user space has handled them all, so that none is overtaken.

// A Stream is the packets that are kept in order.
type Stream uint32

// StreamOf returns the stream of a flow in one direction of a device.
func StreamOf(f LANFlow) Stream {
	return Stream(hashFlow(uint64(f.Ifindex)<<1|uint64(bit(f.Outbound)), f.Flow, mix) >> 32)
}

// hashFlow feeds a hash function the words of a flow as the program does.
func hashFlow(hash uint64, f fib.Flow, step func(hash, word uint64) uint64) uint64 {
	source, group := f.Source.As16(), f.Group.As16()
	for i := 0; i < len(source); i += 4 {
		hash = step(hash, uint64(binary.NativeEndian.Uint32(source[i:]))|uint64(binary.NativeEndian.Uint32(group[i:]))<<32)
	}
	return hash
}

// HeaderStream returns the stream of the packets with an MRH.
func (k *Kernel) HeaderStream(header []byte) Stream {
	return Stream(hashHeader(k.seed(header[2]), header) >> 32)
}

// LabelStream returns the stream of the packets from the core that have a flow label, fragments included.
func LabelStream(flowLabel uint32) Stream { return Stream(flowLabel) }

// HasBacklog reports whether any packet has lately been punted for want of a decision.
func (k *Kernel) HasBacklog() bool { return atomic.LoadUint64(&k.shared.BacklogsUntil) != 0 }

// Handled says that a punted packet has been sent or dropped, or will be sent before the kernel gets its decision.
func (k *Kernel) Handled(s Stream) {
	k.shared.StreamBacklogs[int(s)%len(k.shared.StreamBacklogs)].lower(uint32(s), false)
}

// Received says that a host's frame has left the receive ring. If the ring is now empty, the host's backlog is
// reset to zero.
func (k *Kernel) Received(host MAC, ringIsEmpty bool) {
	key := uint32(mix(0, macWord(host)) >> 32)
	k.shared.SenderBacklogs[int(key)%len(k.shared.SenderBacklogs)].lower(key, ringIsEmpty)
}

// macWord returns an address as the program hashes it.
func macWord(m MAC) uint64 {
	var word [8]byte
	copy(word[:], m[:])
	return binary.NativeEndian.Uint64(word[:])
}

func (b *bpfBacklog) lower(key uint32, toZero bool) {
	switch {
	case atomic.LoadUint32(&b.Key) != key || atomic.LoadInt32(&b.Frames) <= 0:
	case toZero:
		atomic.StoreInt32(&b.Frames, 0)
	default:
		atomic.AddInt32(&b.Frames, -1)
	}
}
