package netdev

import (
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/mrh-nos/mrh-nos/fib"
)

// The most FlowEnds that the kernel counts, and the most with one source.
const (
	MaxCountedFlows         = int(bpfLimitMAX_FLOWS)
	MaxCountedFlowsOfSource = int(bpfLimitMAX_FLOWS_OF_SOURCE)
)

// A FlowEnd is a flow, with its source, where it enters or leaves its tree.
type FlowEnd struct {
	fib.Flow
	Egress bool
}

// flowEndKey is a struct flow_end.
type flowEndKey struct {
	Source, Group [16]byte
	IsEgress      uint32
}

func (k flowEndKey) end() FlowEnd {
	source, group := netip.AddrFrom16(k.Source).Unmap(), netip.AddrFrom16(k.Group).Unmap()
	return FlowEnd{fib.Flow{Source: source, Group: group}, k.IsEgress != 0}
}

// FlowCounts calls f with the traffic of each flow that the kernel has met and not forgotten.
func (k *Kernel) FlowCounts(f func(FlowEnd, Traffic)) error {
	k.mu.Lock()
	none := k.shared == nil || atomic.LoadUint32(&k.shared.Flows) == 0
	k.mu.Unlock()
	if none {
		return nil
	}
	const batch = 256
	var cursor ebpf.MapBatchCursor
	keys, counts := make([]flowEndKey, batch), make([]bpfFlowCount, batch)
	for {
		n, err := k.objects.Flows.BatchLookup(&cursor, keys, counts, nil)
		for i, key := range keys[:n] {
			f(key.end(), Traffic{counts[i].Traffic.Packets, counts[i].Traffic.Octets})
		}
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			return nil
		} else if err != nil {
			return fmt.Errorf("read the kernel's flows: %w", err)
		}
	}
}

// ForgetFlow frees the room of a flow's counts. Its next packet starts them again.
func (k *Kernel) ForgetFlow(f FlowEnd) {
	k.mu.Lock()
	defer k.mu.Unlock()
	var count bpfFlowCount
	if k.shared != nil && k.objects.Flows.LookupAndDelete(flowEndKey{f.Source.As16(), f.Group.As16(), bit(f.Egress)}, &count) == nil {
		const minusOne = ^uint32(0)
		atomic.AddUint32(&k.shared.Flows, minusOne)
		atomic.AddUint32(&k.shared.FlowsOfSource[count.SourceHash], minusOne)
	}
}
