package netdev

import (
	"encoding/binary"
	"slices"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/fib"
)

// The longest header and the most copies that the kernel takes on.
const (
	MaxHeaderLen = int(bpfPlanSizeWIDE_HEADER)
	MaxCopies    = int(bpfPlanSizeWIDE_COPIES)
)

// A planSize is one of the plan maps.
type planSize struct {
	header, copies int
	plans          *ebpf.Map
	// maxDecisions leaves the rest of the map to trees.
	maxDecisions int
}

func planSizes(m *bpfMaps) [4]planSize {
	size := func(header, copies bpfPlanSize, plans *ebpf.Map) planSize {
		return planSize{int(header), int(copies), plans, int(plans.MaxEntries()) - int(bpfLimitMAX_TREES)}
	}
	return [...]planSize{
		size(bpfPlanSizeSMALL_HEADER, bpfPlanSizeSMALL_COPIES, m.SmallPlans),
		size(bpfPlanSizeMEDIUM_HEADER, bpfPlanSizeMEDIUM_COPIES, m.MediumPlans),
		size(bpfPlanSizeLONG_HEADER, bpfPlanSizeLONG_COPIES, m.LongPlans),
		size(bpfPlanSizeWIDE_HEADER, bpfPlanSizeWIDE_COPIES, m.WidePlans),
	}
}

// Fits reports whether the kernel can send these copies for a packet with this
// header, which is nil for a tree.
func Fits(header []byte, copies []fib.Copy) bool {
	return len(copies) <= MaxCopies && longestHeader(header, copies) <= MaxHeaderLen
}

func longestHeader(header []byte, copies []fib.Copy) int {
	longest := len(header)
	for _, c := range copies {
		longest = max(longest, len(c.Header))
	}
	return longest
}

// sizeFor returns the smallest plan map for copies that fit the kernel.
func (k *Kernel) sizeFor(match []byte, copies []fib.Copy) int {
	longest := longestHeader(match, copies)
	return slices.IndexFunc(k.sizes[:], func(s planSize) bool { return longest <= s.header && len(copies) <= s.copies })
}

// store adds a plan under a new key. Each copy's header gets the given Next Header.
func (s planSize) store(key uint64, head bpfPlan, match []byte, copies []fib.Copy, nextHeader uint8) error {
	const headLen, copyLen = int(unsafe.Sizeof(head)), int(unsafe.Sizeof(bpfCopy{}))
	value := make([]byte, s.plans.ValueSize())
	head.Copies = uint8(len(copies))
	*(*bpfPlan)(unsafe.Pointer(&value[0])) = head
	copy(value[headLen:], match)
	for i, c := range copies {
		at := value[headLen+s.header+i*(copyLen+s.header):]
		entry := bpfCopy{Port: uint16(c.Port), Units: uint8(len(c.Header) / 8)}
		if c.OwnSource {
			entry.OwnSource = 1
		}
		if i > 0 && len(c.Header) > 0 && len(c.Header) == len(copies[i-1].Header) && c.OwnSource == copies[i-1].OwnSource {
			entry.LikePrevious = 1
		}
		*(*bpfCopy)(unsafe.Pointer(&at[0])) = entry
		copy(at[copyLen:], c.Header)
		at[copyLen] = nextHeader
	}
	return s.plans.Update(key, value, ebpf.UpdateNoExist)
}

// hashHeader must agree with hash_header in the program.
func hashHeader(seed uint64, header []byte) uint64 {
	const multiplier = 0x9e3779b97f4a7c15
	h := seed
	for word := range slices.Chunk(header, 8) {
		h = (h ^ binary.NativeEndian.Uint64(word)) * multiplier
		h = (h ^ h>>32) * multiplier
	}
	return h | 1
}

// A retiredPlan is one that no new packet can reach.
type retiredPlan struct {
	plans *ebpf.Map
	key   uint64
	// release, if set, runs under Kernel.mu once the plan is gone.
	release func()
}

// retire deletes a plan once no program can still be reading it. The kernel
// reuses a deleted element at once, so a plan deleted in mid-replay could send
// the rest of a packet's copies down another tree. The caller holds mu.
func (k *Kernel) retire(p retiredPlan) {
	k.retired = append(k.retired, p)
	select {
	case k.reap <- struct{}{}:
	default:
	}
}

func (k *Kernel) reapPlans() {
	for {
		select {
		case <-k.done:
			return
		case <-k.reap:
		}
		k.mu.Lock()
		batch := k.retired
		k.retired = nil
		k.mu.Unlock()

		awaitRunningPrograms()
		for _, p := range batch {
			_ = p.plans.Delete(p.key) // it is there, and deleting allocates nothing
		}
		k.mu.Lock()
		for _, p := range batch {
			if p.release != nil {
				p.release()
			}
		}
		k.mu.Unlock()
	}
}

// awaitRunningPrograms waits out an RCU grace period.
func awaitRunningPrograms() {
	const membarrierCmdGlobal = 1
	if _, _, errno := unix.Syscall(unix.SYS_MEMBARRIER, membarrierCmdGlobal, 0, 0); errno != 0 {
		time.Sleep(100 * time.Millisecond) // refused with nohz_full; a replay takes microseconds
	}
}

// A slotPool hands out the lowest numbers it can.
type slotPool struct {
	next uint32
	free []uint32
}

func (p *slotPool) take(limit bpfLimit) (uint32, bool) {
	if n := len(p.free); n > 0 {
		slot := p.free[n-1]
		p.free = p.free[:n-1]
		return slot, true
	}
	if p.next == uint32(limit) {
		return 0, false
	}
	p.next++
	return p.next - 1, true
}

func (p *slotPool) put(slot uint32) { p.free = append(p.free, slot) }
