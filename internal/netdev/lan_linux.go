package netdev

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"

	"github.com/mrh-nos/mrh-nos/fib"
)

// MaxLANPeers is the most other routers that the kernel knows on one LAN.
const MaxLANPeers = int(bpfLanLimitMAX_LAN_PEERS)

// A LANFlow is one direction of a flow, with its source, on a customer device.
type LANFlow struct {
	Ifindex int
	Flow    fib.Flow
	// Outbound is toward the hosts.
	Outbound bool
}

// SetLAN says that a customer device has elections. Multicast from the peers is then dropped,
// and a flow that SetLANFlow has not named goes to the punt Receivers. An outbound copy
// comes to them on its own device, with a destination MAC address of zero.
func (k *Kernel) SetLAN(ifindex int, peers []MAC) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	var lan bpfLan
	if lan.Peers = uint32(copy(lan.PeerMacs[:], peers)); len(peers) > MaxLANPeers {
		return fmt.Errorf("a LAN has at most %d peers", MaxLANPeers)
	}
	if err := k.objects.Lans.Put(uint32(ifindex), lan); err != nil {
		return fmt.Errorf("store the LAN of device %d: %w", ifindex, err)
	}
	k.lans[ifindex] = true
	atomic.StoreUint32(&k.shared.Lans, uint32(len(k.lans)))
	return nil
}

// DeleteLAN undoes SetLAN.
func (k *Kernel) DeleteLAN(ifindex int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.shared != nil {
		_ = k.objects.Lans.Delete(uint32(ifindex)) // it may be absent, or the datapath may have added it
		delete(k.lans, ifindex)
		atomic.StoreUint32(&k.shared.Lans, uint32(len(k.lans)))
	}
}

// SetLANFlow says whether this router forwards a flow, or drops it as a standby.
// Egresses are those of an inbound flow's claim. A flow that the kernel has no room for
// stays with user space.
func (k *Kernel) SetLANFlow(f LANFlow, forwards bool, egresses uint64) {
	if k.objects.LanFlows.Put(f.key(), bpfLanFlow{Forwards: uint64(bit(forwards)), Egresses: egresses}) != nil {
		k.DeleteLANFlow(f)
	}
}

// DeleteLANFlow undoes SetLANFlow.
func (k *Kernel) DeleteLANFlow(f LANFlow) {
	_ = k.objects.LanFlows.Delete(f.key()) // it may be absent
}

// LANFlowPackets returns about how many packets the kernel has seen since SetLANFlow.
func (k *Kernel) LANFlowPackets(f LANFlow) uint64 {
	var value bpfLanFlow
	_ = k.objects.LanFlows.Lookup(f.key(), &value) // if absent, none
	return value.Packets
}

// LANFlowPeerPackets is LANFlowPackets for the frames of an outbound flow that the peers sent.
func (k *Kernel) LANFlowPeerPackets(f LANFlow) uint64 {
	var value bpfLanFlow
	_ = k.objects.LanFlows.Lookup(f.key(), &value) // if absent, none
	return value.PeerPackets
}

// key returns a struct lan_key.
func (f LANFlow) key() []byte {
	return binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint32(flowKey(f.Flow), uint32(f.Ifindex)), bit(f.Outbound))
}

func bit(set bool) uint32 {
	if set {
		return 1
	}
	return 0
}
