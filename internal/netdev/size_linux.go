package netdev

import (
	"github.com/cilium/ebpf"
)

// A Size says how much memory the datapath sets aside before it is needed.
type Size uint8

const (
	// FullSize is for a machine with one node.
	FullSize Size = iota
	// SmallSize is for a machine that runs many nodes. Its receive rings hold an eighth of the frames.
	// It has room for a sixteenth of the joined flows and elected flows, and leaves the others to user space.
	SmallSize
)

func (s Size) ringSlots(full int) int {
	if s == SmallSize {
		return max(full/8, 2*ReceiveBatch)
	}
	return full
}

// scaleMaps shrinks the hash maps that may overflow. Each has 16 bytes of buckets for every possible entry.
func (s Size) scaleMaps(spec *ebpf.CollectionSpec) {
	if s == SmallSize {
		spec.Maps[bpfMapMembers].MaxEntries /= 16
		spec.Maps[bpfMapLanFlows].MaxEntries /= 16
		spec.Maps[bpfMapSenders].MaxEntries /= 16
	}
}
