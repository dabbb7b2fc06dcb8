package netdev

import (
	"encoding/binary"
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
)

// An Upstream is where frames come from: a MAC address on a device. On a layer-3 device the address is zero.
type Upstream struct {
	Ifindex int
	MAC     MAC
}

// Upstream returns where the frames of an adjacency's neighbor come from.
func (a Adjacency) Upstream() Upstream {
	if a.SourceMAC == afpacket.Layer3MAC {
		return Upstream{Ifindex: a.Ifindex}
	}
	return Upstream{a.Ifindex, a.DestinationMAC}
}

// upstreamKey is never zero. upstream_key in the kernel datapath must agree with this.
func upstreamKey(u Upstream) uint64 {
	return mix(bits.RotateLeft64(uint64(uint32(u.Ifindex)), 48), binary.LittleEndian.Uint64(append(u.MAC[:], 0, 0))) | 1
}

// SetUpstreams names the upstreams whose MRH packets are counted, and whose markers are stamped with that count.
// It leaves out any that it has no room for. Those that stay keep their counts.
func (k *Kernel) SetUpstreams(all []Upstream) {
	k.mu.Lock()
	defer k.mu.Unlock()
	missing, slots := map[uint64]bool{}, k.shared.Upstreams[:]
	for _, u := range all {
		missing[upstreamKey(u)] = true
	}
	for i, key := range slots {
		if missing[key] {
			delete(missing, key)
		} else if key != 0 {
			atomic.StoreUint64(&slots[i], 0)
		}
	}
	for key := range missing {
		places := slots[key>>32%uint64(bpfLimitUPSTREAM_SLOTS):][:bpfLimitUPSTREAM_PROBES]
		if i := slices.Index(places, 0); i >= 0 {
			atomic.StoreUint64(&places[i], key)
		}
	}
}

// Offered returns how many copies were handed to the devices of some ports, whether those took them or not.
func (k *Kernel) Offered(ports []fib.Port) (packets uint64) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for cpu := range k.counters {
		for _, port := range ports {
			packets += atomic.LoadUint64(&k.counters[cpu].Sent[port].Packets) + atomic.LoadUint64(&k.counters[cpu].Refused[port])
		}
	}
	return packets
}
