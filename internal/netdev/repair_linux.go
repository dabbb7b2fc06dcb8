package netdev

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// SetRepair wraps a link's copies in a second MRH, and sends them as that repair copy says.
// A copy that is already wrapped still takes the link's own adjacency. The zero Copy ends the repair.
func (k *Kernel) SetRepair(link fib.Port, repair fib.Copy) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	switch n := len(repair.Header); {
	case k.shared == nil:
		return fmt.Errorf("repair link %d: %w", link, errClosed)
	case link > fib.Port(sdk.MaxLinkNumber) || int(repair.Port) >= fib.MaxPorts:
		return fmt.Errorf("repair link %d by port %d: no such link or port", link, repair.Port)
	case n > MaxRepairHeader || n%sdk.HeaderUnit != 0:
		return fmt.Errorf("repair link %d: a header cannot have %d bytes", link, n)
	}
	entry := k.shared.Adjacencies[k.shared.AdjacencySlots[link]]
	old := entry.Repair
	if entry.Repair = 0; len(repair.Header) > 0 {
		stored := bpfRepair{Port: uint32(repair.Port), Units: uint32(len(repair.Header) / sdk.HeaderUnit)}
		header := append([]byte{unix.IPPROTO_ROUTING}, repair.Header[1:]...)
		for i := range stored.Units {
			stored.Header[i] = binary.NativeEndian.Uint64(header[sdk.HeaderUnit*i:])
		}
		entry.Repair = uint16(k.repairSlots.take())
		k.shared.Repairs[entry.Repair] = stored
	}
	k.storeAdjacency(link, entry)
	if old != 0 {
		k.retireSlot(&k.repairSlots, uint32(old))
	}
	return nil
}

// MaxRepairHeader is the longest header that SetRepair takes.
const MaxRepairHeader = int(bpfLimitMAX_REPAIR_HEADER)

// Repaired counts the copies for a link that were sent as SetRepair said.
func (k *Kernel) Repaired(link fib.Port) (packets uint64) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for cpu := range k.counters {
		if counts := &k.counters[cpu].Repaired; int(link) < len(counts) {
			packets += atomic.LoadUint64(&counts[link])
		}
	}
	return packets
}
