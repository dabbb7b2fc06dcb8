package netdev

import (
	"github.com/cilium/ebpf"
)

// A Size says how much memory the datapath sets aside before it is needed.
type Size uint8

const (
	// FullSize is that of [LoadKernel], [OpenTap] and [OpenPunts].
	FullSize Size = iota
	// SmallSize is for a machine that runs many nodes. Its receive rings hold an eighth of the frames.
	// It has room for a sixteenth of the joined flows and elected flows, and leaves the others to user space.
	SmallSize
)

// LoadKernel loads the datapath, or says why this process cannot.
func LoadKernel() (*Kernel, error) { return FullSize.LoadKernel() }

// OpenTap returns a Receiver that sees frames ahead of the tc hooks, on the
// devices that Watch names. It is the input of the socket datapath.
func OpenTap() (*Receiver, error) { return FullSize.OpenTap() }

// OpenPunts returns the Receivers of what the kernel datapath leaves to user
// space. Unlike a tap, they cost the frames that stay in the kernel nothing.
func OpenPunts() ([]*Receiver, error) { return FullSize.OpenPunts() }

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
	}
}
