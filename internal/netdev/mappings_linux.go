package netdev

import (
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// mappings are the eBPF arrays that lie in this process's memory.
type mappings [][]byte

// mapArray adds an array, and returns its memory.
func mapArray[T byte | bpfShared | bpfCounters](m *mappings, array *ebpf.Map) ([]T, error) {
	b, err := unix.Mmap(array.FD(), 0, int(array.ValueSize()*array.MaxEntries()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map %s: %w", array, err)
	}
	*m = append(*m, b)
	first := (*T)(unsafe.Pointer(&b[0]))
	return unsafe.Slice(first, len(b)/int(unsafe.Sizeof(*first))), nil
}

// undo unmaps the array that was added last.
func (m *mappings) undo() {
	last := len(*m) - 1
	_ = unix.Munmap((*m)[last]) // it fails only for a range that is not a mapping
	*m = (*m)[:last]
}

func (m *mappings) close() {
	for len(*m) > 0 {
		m.undo()
	}
}
