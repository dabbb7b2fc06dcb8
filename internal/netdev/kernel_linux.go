package netdev

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/fib"
)

// Linux 6.6 added tcx, the tc hook without a qdisc.
const oldestKernel = 6<<16 | 6<<8

// A Kernel is the eBPF datapath. It encapsulates, replicates and decapsulates by the
// forwarders and replication lists that it is given, and leaves the rest to the punt
// Receivers. It is safe for concurrent use.
type Kernel struct {
	size     Size
	objects  bpfObjects
	mappings mappings
	// These two lie in mappings.
	shared   *bpfShared
	counters []bpfCounters // by CPU

	offers      chan offer
	retiredSome chan struct{}
	done        chan struct{}
	workers     sync.WaitGroup
	// linking is held while the verifier runs.
	linking sync.Mutex

	mu        sync.Mutex
	addresses map[[16]byte]bool
	members   map[fib.Flow]bool
	unstored  map[fib.Flow]bool
	lans      map[int]bool
	layer3    map[int]bool
	customers map[int]bpfCustomer
	rules     rulings
	decisions decisionTable
	trees     treeTable
	memory    listMemory

	adjacencySlots, repairSlots, floodSlots, maskSlots spareSlots
	// retiredSlots has each spareSlots' added count as of its last retired slot. After the next grace period,
	// freeRetired marks the slots up to that count as safe to write.
	retiredSlots map[*spareSlots]uint64
	lastSelector uint32
	forwarders   []*linkedForwarder
	// replaced are earlier programs of the core devices, which an Attach may still be using.
	replaced []*ebpf.Program
}

// LoadKernel loads the datapath, or says why this process cannot.
func (s Size) LoadKernel() (*Kernel, error) {
	if version, err := features.LinuxVersionCode(); err == nil && version < oldestKernel {
		return nil, fmt.Errorf("the kernel datapath needs Linux 6.6, and this is %d.%d", version>>16, version>>8&0xff)
	}
	k := &Kernel{
		size: s, offers: make(chan offer, offerQueue), retiredSome: make(chan struct{}, 1), done: make(chan struct{}),
		members:   map[fib.Flow]bool{},
		lans:      map[int]bool{},
		layer3:    map[int]bool{},
		customers: map[int]bpfCustomer{},
		unstored:  map[fib.Flow]bool{},
		rules:     rulings{},

		adjacencySlots: newSpareSlots(bpfLimitADJACENCY_SLOTS),
		repairSlots:    newSpareSlots(bpfLimitREPAIR_SLOTS),
		retiredSlots:   map[*spareSlots]uint64{},
		floodSlots:     newSpareSlots(bpfLimitFLOOD_SLOTS),
		maskSlots:      newSpareSlots(bpfLimitRANGE_MASK_SLOTS),
	}
	if err := k.load(); errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES) && !mayComparePointers() {
		return nil, errors.New("loading eBPF needs root or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN, outside any user namespace")
	} else if err != nil {
		return nil, fmt.Errorf("load eBPF: %w", err)
	}
	k.workers.Go(k.installOffers)
	k.workers.Go(k.freeRetired)
	return k, nil
}

// mayComparePointers reports whether the process has CAP_PERFMON or CAP_SYS_ADMIN. Without them, the verifier
// refuses the program with the same error as for a fault in it.
func mayComparePointers() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	effective := uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective)
	return err != nil || effective&(1<<unix.CAP_PERFMON|1<<unix.CAP_SYS_ADMIN) != 0
}

// datapathSpec returns the programs and maps, with their constants and sizes set.
func datapathSpec() (*ebpf.CollectionSpec, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	for name, drop := range map[string]fib.Drop{
		bpfVarDropMalformedPacket: fib.DropMalformedPacket,
		bpfVarDropMrhFromCustomer: fib.DropMRHFromCustomer,
		bpfVarDropMalformedHeader: fib.DropMalformedHeader,
		bpfVarDropBadPluginAnswer: fib.DropBadPluginAnswer,
		bpfVarDropNoTree:          fib.DropNoTree,
		bpfVarDropNoReceiver:      fib.DropNoReceiver,
		bpfVarDropNoNiftEntry:     fib.DropNoNIFTEntry,
		bpfVarDropLinkDown:        fib.DropLinkDown,
		bpfVarDropTooBig:          fib.DropTooBig,
		bpfVarDropSendFailed:      fib.DropSendFailed,
		bpfVarDropFromLanPeer:     fib.DropFromLANPeer,
		bpfVarDropLanStandby:      fib.DropLANStandby,
		bpfVarDropCongestion:      fib.DropCongestion,
		bpfVarDropBoundary:        fib.DropBoundary,
		bpfVarDropLooped:          fib.DropLooped,
		bpfVarDropSenderRate:      fib.DropSenderRate,
		bpfVarDropReceiveOverflow: fib.DropReceiveOverflow,
	} {
		if err := spec.Variables[name].Set(drop); err != nil {
			return nil, err
		}
	}
	if err := spec.Variables[bpfVarIsPreemptible].Set(isRealTimeKernel()); err != nil {
		return nil, err
	}
	cpus, err := ebpf.PossibleCPU()
	spec.Maps[bpfMapCounters].MaxEntries, spec.Maps[bpfMapWorkspace].MaxEntries = uint32(cpus), uint32(cpus)
	return spec, errors.Join(err, spec.Variables[bpfVarPossibleCpus].Set(uint32(cpus)))
}

func isRealTimeKernel() bool {
	var name unix.Utsname
	return unix.Uname(&name) != nil || bytes.Contains(name.Version[:], []byte("PREEMPT_RT"))
}

func (k *Kernel) load() error {
	_ = rlimit.RemoveMemlock() // if it matters, loading says so
	spec, err := datapathSpec()
	if err != nil {
		return err
	}
	k.size.scaleMaps(spec)
	if err := spec.LoadAndAssign(&k.objects, nil); err != nil {
		return err
	}
	k.memory = listMemory{table: k.objects.Chunks, spec: spec.Maps[bpfMapChunks].InnerMap, mappings: &k.mappings}
	if err := k.mapMemory(); err != nil {
		k.unload()
		return err
	}
	k.probeUnmarking()
	return nil
}

func (k *Kernel) mapMemory() error {
	shared, err := mapArray[bpfShared](&k.mappings, k.objects.Shared)
	if err != nil {
		return err
	}
	k.shared = &shared[0]
	k.shared.MaxSenderBacklog = int32(k.size.ringSlots(puntSlots) * 3 / 4)
	if k.counters, err = mapArray[bpfCounters](&k.mappings, k.objects.Counters); err != nil {
		return err
	}
	return k.memory.grow() // now, so that the first stream need not wait for its RCU grace period
}

func (k *Kernel) unload() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.shared, k.counters = nil, nil
	k.mappings.close()
	for _, l := range k.forwarders {
		_ = l.Tables.Close()
	}
	for _, program := range k.replaced {
		_ = program.Close()
	}
	_ = k.objects.Close()
}

// Close releases the datapath. Its Hooks must be closed too, or it runs on.
func (k *Kernel) Close() {
	close(k.done)
	k.workers.Wait()
	k.unload()
}

var errClosed = errors.New("the datapath is closed")

// checkPort says why a port's memory cannot be used. The caller holds mu.
func (k *Kernel) checkPort(port fib.Port) error {
	switch {
	case k.shared == nil:
		return errClosed
	case int(port) >= MaxPorts:
		return fmt.Errorf("there are only %d ports", MaxPorts)
	}
	return nil
}

// Attach makes a hook run the datapath. It does nothing if the hook runs the present program
// already.
func (k *Kernel) Attach(h *Hook, customer bool) error {
	k.mu.Lock()
	program := k.objects.FromCore
	if customer {
		program = k.objects.FromCustomer
	}
	k.mu.Unlock()
	return h.run(program)
}

// SetLayer3 says whether a device is a layer-3 one. Call it before Attach.
func (k *Kernel) SetLayer3(ifindex int, is bool) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	switch {
	case is == k.layer3[ifindex]:
		return nil
	case is:
		if err := k.objects.Layer3Devices.Put(uint32(ifindex), uint8(1)); err != nil {
			return fmt.Errorf("store device %d in the kernel: %w", ifindex, err)
		}
		k.layer3[ifindex] = true
	default:
		_ = k.objects.Layer3Devices.Delete(uint32(ifindex)) // it is there
		delete(k.layer3, ifindex)
	}
	atomic.StoreUint32(&k.shared.Layer3Devices, uint32(len(k.layer3)))
	return nil
}

// SetAdjacency says how to send on a port. Replication lists name ports, so they outlive
// a change of route or MAC address. Each copy is sent wholly by the old adjacency or wholly by the new.
func (k *Kernel) SetAdjacency(port fib.Port, a Adjacency) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if err := k.checkPort(port); err != nil {
		return fmt.Errorf("set port %d: %w", port, err)
	}
	mtu := min(a.MTU, math.MaxUint16)
	entry := bpfAdjacency{
		Address: words(a.Destination), Source: words(a.Source), DestinationMac: a.DestinationMAC, SourceMac: a.SourceMAC,
		Ifindex: uint32(a.Ifindex), Mtu: uint16(mtu), Encapsulation: uint8(a.Encapsulation), Drop: uint8(a.Drop),
		IngressMtu: uint16(max(mtu-a.Reserved, 0)), Repair: k.shared.Adjacencies[k.shared.AdjacencySlots[port]].Repair,
	}
	entry.RefusesBursts = uint8(bit(k.refusesBursts(a)))
	k.storeAdjacency(port, entry)
	return nil
}

// refusesBursts reports whether a burst with a copy for a port must be cut in user space.
func (k *Kernel) refusesBursts(a Adjacency) bool {
	if a.Encapsulation == fib.EncapBare {
		// If a decapsulated burst keeps its tunnel mark, a NIC cuts it wrongly, as if it still had outer headers.
		return a.OverNIC && k.shared.UnmarkFlag == 0
	}
	// A veth passes a burst on uncut. A neighbor without a session may run the first release, which drops such a
	// burst.
	return a.Encapsulation == fib.EncapMRH && !a.OverNIC && !a.HasSession
}

// probeUnmarking has the program note whether Linux can remove a burst's tunnel mark. A failure counts as no.
func (k *Kernel) probeUnmarking() {
	frame := make([]byte, 64)
	binary.BigEndian.PutUint16(frame[etherTypeAt:], unix.ETH_P_IP)
	_, _ = k.objects.ProbeUnmarking.Run(&ebpf.RunOptions{Data: frame})
}

// storeAdjacency replaces a port's adjacency in one step. The caller holds mu.
func (k *Kernel) storeAdjacency(port fib.Port, entry bpfAdjacency) {
	entry.MrhMtu = 0
	if entry.Drop == uint8(fib.NoDrop) && entry.Encapsulation == uint8(fib.EncapMRH) && entry.Repair == 0 && entry.Source[0] == 0 {
		entry.MrhMtu = entry.Mtu
	}
	slot := k.adjacencySlots.take()
	k.shared.Adjacencies[slot] = entry
	k.publish(&k.adjacencySlots, &k.shared.AdjacencySlots[port], slot)
}

// storeOwnAddress makes the first of a Claim's addresses, if any, the node's own. The caller holds mu.
func (k *Kernel) storeOwnAddress(addresses []netip.Addr) {
	var entry bpfAdjacency
	if len(addresses) > 0 {
		entry.Address = words(addresses[0])
	}
	k.storeAdjacency(fib.Port(bpfLimitOWN_PORT), entry)
}

// SetFlood names the customer ports that get the flows without receivers of their own.
func (k *Kernel) SetFlood(ports []fib.Port) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if list := outgoingList(ports); list != k.shared.Floods[k.shared.FloodSlot] {
		slot := k.floodSlots.take()
		k.shared.Floods[slot] = list
		k.publish(&k.floodSlots, &k.shared.FloodSlot, slot)
	}
}

// SetReceivers names all the customer ports that get a flow. While the kernel
// lacks the room for some flow, it leaves all delivery to user space.
func (k *Kernel) SetReceivers(f fib.Flow, ports []fib.Port) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.members[f], k.unstored[f] = true, true
	if k.objects.Members.Put(flowKey(f), outgoingList(ports)) == nil {
		delete(k.unstored, f)
	}
	k.countMembers()
}

// DeleteReceivers undoes SetReceivers.
func (k *Kernel) DeleteReceivers(f fib.Flow) {
	k.mu.Lock()
	defer k.mu.Unlock()
	_ = k.objects.Members.Delete(flowKey(f)) // absent if there was no room
	delete(k.members, f)
	delete(k.unstored, f)
	k.countMembers()
}

func (k *Kernel) countMembers() {
	atomic.StoreUint32(&k.shared.Members, uint32(len(k.members)))
	atomic.StoreUint32(&k.shared.Unstored, uint32(len(k.unstored)))
}

// outgoingList has room for all customer ports. It leaves a wider span of ports to user space.
func outgoingList(ports []fib.Port) (list bpfOutgoing) {
	if len(ports) == 0 {
		return list
	}
	first := slices.Min(ports)
	list.FirstPort, list.Words = uint32(first), uint32(slices.Max(ports)-first)/64+1
	for _, p := range ports {
		list.Ports[int(p-first)/64%len(list.Ports)] |= 1 << ((p - first) % 64)
	}
	return list
}

// words returns an address as the program stores it: in network byte order.
func words(a netip.Addr) [2]uint64 {
	b := a.As16()
	return [2]uint64{binary.NativeEndian.Uint64(b[:]), binary.NativeEndian.Uint64(b[8:])}
}

// flowKey returns a struct flow.
func flowKey(f fib.Flow) []byte {
	source, group := f.Source.As16(), f.Group.As16()
	return append(source[:], group[:]...)
}
