package netdev

import (
	"errors"
	"math/bits"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

const (
	lineLen    = int(bpfLayoutLINE_BYTES)
	chunkLines = int(bpfLayoutCHUNK_BYTES) / lineLen
)

// listMemory is the chunks that hold replication lists. It grows as needed, and never shrinks.
type listMemory struct {
	table    *ebpf.Map
	spec     *ebpf.MapSpec // of a chunk
	mappings *mappings
	chunks   []chunk
	// retired are the blocks that no new packet can find, but that a running program may still be
	// reading.
	retired []block
	// forDecisions counts the bytes of the blocks that hold decisions, including retired ones.
	forDecisions int
}

type chunk struct {
	mapped []byte
	lines  buddy
}

// A block is one replication list's memory: 1<<order lines.
type block struct {
	offset   uint32
	order    uint8
	decision bool
}

func (b block) size() int { return lineLen << b.order }

func (m *listMemory) bytes(b block) []byte {
	return m.chunks[int(b.offset)/chunkLines].mapped[int(b.offset)%chunkLines*lineLen:][:b.size()]
}

// store copies a replication list into a new block.
func (m *listMemory) store(p *replicationList, decision bool) (block, error) {
	order := bits.Len(uint((p.size() - 1) / lineLen))
	for i := 0; ; i++ {
		if i == len(m.chunks) {
			if err := m.grow(); err != nil {
				return block{}, err
			}
		}
		if line, ok := m.chunks[i].lines.take(order); ok {
			b := block{uint32(i*chunkLines + line), uint8(order), decision}
			if decision {
				m.forDecisions += b.size()
			}
			p.put(m.bytes(b))
			return b, nil
		}
	}
}

func (m *listMemory) grow() error {
	if len(m.chunks) == int(bpfLayoutMAX_CHUNKS) {
		return errors.New("the kernel's memory for replication lists is full")
	}
	array, err := ebpf.NewMap(m.spec)
	if err != nil {
		return err
	}
	defer array.Close() // the table and the mapping keep it
	mapped, err := mapArray[byte](m.mappings, array)
	if err != nil {
		return err
	}
	if err := m.table.Put(uint32(len(m.chunks)), array); err != nil {
		m.mappings.undo()
		return err
	}
	m.chunks = append(m.chunks, chunk{mapped, newBuddy(chunkLines)})
	return nil
}

func (m *listMemory) free(b block) {
	m.chunks[int(b.offset)/chunkLines].lines.put(int(b.offset)%chunkLines, int(b.order))
	if b.decision {
		m.forDecisions -= b.size()
	}
}

// retire frees a block once no program can still be reading it. Reused earlier, it could send
// the rest of a packet's copies down another tree. The caller holds mu.
func (k *Kernel) retire(b block) {
	k.memory.retired = append(k.memory.retired, b)
	k.noteRetired()
}

// noteRetired wakes freeRetired.
func (k *Kernel) noteRetired() {
	select {
	case k.retiredSome <- struct{}{}:
	default:
	}
}

func (k *Kernel) freeRetired() {
	for {
		select {
		case <-k.done:
			return
		case <-k.retiredSome:
		}
		k.mu.Lock()
		batch := k.memory.retired
		slots := k.retiredSlots
		k.memory.retired, k.retiredSlots = nil, map[*spareSlots]uint64{}
		k.mu.Unlock()

		awaitRunningPrograms()
		k.mu.Lock()
		for _, b := range batch {
			k.memory.free(b)
		}
		for s, added := range slots {
			s.markUnread(added)
		}
		k.mu.Unlock()
	}
}

// awaitRunningPrograms waits out an RCU grace period.
func awaitRunningPrograms() {
	const membarrierCmdGlobal = 1
	if _, _, errno := unix.Syscall(unix.SYS_MEMBARRIER, membarrierCmdGlobal, 0, 0); errno != 0 {
		time.Sleep(100 * time.Millisecond) // refused with nohz_full; a program runs for microseconds
	}
}
