package netdev

import (
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// The limits of the kernel datapath.
const (
	MaxHeaderLen            = netdev.MaxHeaderLen
	MaxCopies               = netdev.MaxCopies
	MaxReceivers            = 64
	MaxRepairHeader         = netdev.MaxRepairHeader
	MaxLANPeers             = netdev.MaxLANPeers
	MaxCountedFlows         = netdev.MaxCountedFlows
	MaxCountedFlowsOfSource = netdev.MaxCountedFlowsOfSource
)

type (
	// Totals counts what the kernel handled without user space.
	Totals netdev.Totals
	// A FlowEnd is a flow, with its source, where it enters or leaves its tree.
	FlowEnd netdev.FlowEnd
	// A Forwarder is a scheme's kernel forwarder, with one node's tables.
	Forwarder netdev.Forwarder
	// A LANFlow is one direction of a flow, with its source, on a customer device.
	LANFlow netdev.LANFlow
	// CustomerRules are the settings of one customer device.
	CustomerRules struct {
		// Send limits what comes from the hosts, and Join what goes to them.
		Send, Join Limit
		// AcceptTTL1 forwards datagrams with a TTL of 1, and leaves that as it is.
		AcceptTTL1 bool
	}
	// A Limit says which flows may cross a device in one direction.
	Limit netdev.Limit
)

// Fits reports whether the kernel can send these copies for a packet with this header, which is nil for a tree.
func Fits(header []byte, copies []fib.Copy) bool { return netdev.Fits(header, copies) }

// A Size says how much memory the datapath sets aside before it is needed.
type Size uint8

// The sizes. SmallSize is for a machine that runs many nodes.
const (
	FullSize  = Size(netdev.FullSize)
	SmallSize = Size(netdev.SmallSize)
)

// A Kernel is the eBPF datapath. It leaves what it cannot handle to the Receivers of OpenPunts.
// It is safe for concurrent use.
type Kernel struct{ inner *netdev.Kernel }

// LoadKernel loads the datapath, or says why this process cannot.
func LoadKernel() (*Kernel, error) { return FullSize.LoadKernel() }

// LoadKernel is the function [LoadKernel] at this size.
func (s Size) LoadKernel() (*Kernel, error) {
	inner, err := netdev.Size(s).LoadKernel()
	if err != nil {
		return nil, err
	}
	return &Kernel{inner}, nil
}

// Close releases the datapath. Its Hooks must be closed too, or it runs on.
func (k *Kernel) Close() { k.inner.Close() }

// Attach makes a hook run the present program of the datapath.
func (k *Kernel) Attach(h *Hook, customer bool) error { return k.inner.Attach(h.inner, customer) }

// StartHeartbeat tells the datapath that this process lives, until stop is called. After limit without
// it, the datapath leaves all frames alone. lansChanged yields if it has undone SetLAN or SetLANFlow.
func (k *Kernel) StartHeartbeat(limit time.Duration) (lansChanged <-chan struct{}, stop func()) {
	return k.inner.StartHeartbeat(limit)
}

// SetClaim says which packets are the datapath's.
func (k *Kernel) SetClaim(c Claim) error { return k.inner.SetClaim(netdev.Claim(c)) }

// SetAdjacency says how to send on a port.
func (k *Kernel) SetAdjacency(port fib.Port, a Adjacency) error {
	return k.inner.SetAdjacency(port, netdev.Adjacency{
		Drop: a.Drop, Encapsulation: a.Encapsulation, Ifindex: a.Ifindex, MTU: a.MTU, Reserved: a.Reserved,
		SourceMAC: a.SourceMAC, DestinationMAC: a.DestinationMAC, Destination: a.Destination,
	})
}

// SetRepair sends a link's copies along a backup path. The zero Copy ends that.
func (k *Kernel) SetRepair(link fib.Port, repair fib.Copy) error {
	return k.inner.SetRepair(link, repair)
}

// SetForwarders replaces the kernel forwarders, and returns why it refused any. A new program takes
// effect once Attach is called again for each core device, which must be before the next call.
func (k *Kernel) SetForwarders(wanted []*Forwarder) (refused map[uint8]error) {
	inner := make([]*netdev.Forwarder, len(wanted))
	for i, f := range wanted {
		inner[i] = (*netdev.Forwarder)(f)
	}
	return k.inner.SetForwarders(inner)
}

// SetCacheSize bounds the decisions that are taken from now on.
func (k *Kernel) SetCacheSize(n int) { k.inner.SetCacheSize(n) }

// Offer asks the kernel to take over a header whose decision Fits. It may decline.
func (k *Kernel) Offer(header []byte, d fib.Decision) { k.inner.Offer(header, d) }

// Forget drops every decision of a routing type.
func (k *Kernel) Forget(routingType uint8) { k.inner.Forget(routingType) }

// SetRange makes the kernel send these copies for each datagram that matches a range.
func (k *Kernel) SetRange(r fib.Range, copies []fib.Copy) error { return k.inner.SetRange(r, copies) }

// PuntRange leaves a range's datagrams to user space.
func (k *Kernel) PuntRange(r fib.Range) error { return k.inner.PuntRange(r) }

// DeleteRange undoes SetRange or PuntRange.
func (k *Kernel) DeleteRange(r fib.Range) { k.inner.DeleteRange(r) }

// EnteredRange returns the datagrams that the kernel sent into a range's tree.
func (k *Kernel) EnteredRange(r fib.Range) Traffic { return Traffic(k.inner.EnteredRange(r)) }

// SetTree is SetRange for one flow.
func (k *Kernel) SetTree(f fib.Flow, copies []fib.Copy) error { return k.SetRange(f.Range(), copies) }

// DeleteTree undoes SetTree.
func (k *Kernel) DeleteTree(f fib.Flow) { k.DeleteRange(f.Range()) }

// Entered is EnteredRange for one flow.
func (k *Kernel) Entered(f fib.Flow) Traffic { return k.EnteredRange(f.Range()) }

// SetFlood names the customer ports that get the flows without receivers of their own.
func (k *Kernel) SetFlood(ports []fib.Port) { k.inner.SetFlood(ports) }

// SetReceivers names all the customer ports that get a flow.
func (k *Kernel) SetReceivers(f fib.Flow, ports []fib.Port) { k.inner.SetReceivers(f, ports) }

// DeleteReceivers undoes SetReceivers.
func (k *Kernel) DeleteReceivers(f fib.Flow) { k.inner.DeleteReceivers(f) }

// SetCustomerRules replaces the rules of all customer devices, which it takes by index.
func (k *Kernel) SetCustomerRules(byDevice map[int]CustomerRules) error {
	inner := map[int]netdev.CustomerRules{}
	for ifindex, r := range byDevice {
		inner[ifindex] = netdev.CustomerRules{Send: netdev.Limit(r.Send), Join: netdev.Limit(r.Join), AcceptTTL1: r.AcceptTTL1}
	}
	return k.inner.SetCustomerRules(inner)
}

// SetLAN says that a customer device has elections. Multicast from the peers is then dropped, and a flow
// that SetLANFlow has not named is punted. An outbound copy comes with a destination MAC address of zero.
func (k *Kernel) SetLAN(ifindex int, peers []MAC) error { return k.inner.SetLAN(ifindex, peers) }

// DeleteLAN undoes SetLAN.
func (k *Kernel) DeleteLAN(ifindex int) { k.inner.DeleteLAN(ifindex) }

// SetSpeaker has the datapath handle a device's hellos, from a MAC address, while the heartbeat is late.
func (k *Kernel) SetSpeaker(ifindex int, mac MAC) error { return k.inner.SetSpeaker(ifindex, mac) }

// DeleteSpeaker undoes SetSpeaker.
func (k *Kernel) DeleteSpeaker(ifindex int) { k.inner.DeleteSpeaker(ifindex) }

// SetLANFlow says whether this router forwards a flow. Egresses are those of an inbound flow's claim.
func (k *Kernel) SetLANFlow(f LANFlow, forwards bool, egresses uint64) {
	k.inner.SetLANFlow(netdev.LANFlow(f), forwards, egresses)
}

// DeleteLANFlow undoes SetLANFlow.
func (k *Kernel) DeleteLANFlow(f LANFlow) { k.inner.DeleteLANFlow(netdev.LANFlow(f)) }

// LANFlowPackets returns about how many packets the kernel has seen since SetLANFlow.
func (k *Kernel) LANFlowPackets(f LANFlow) uint64 { return k.inner.LANFlowPackets(netdev.LANFlow(f)) }

// Totals reads the datapath's counters.
func (k *Kernel) Totals() (Totals, error) {
	totals, err := k.inner.Totals()
	return Totals(totals), err
}

// Sent reads a port's counters.
func (k *Kernel) Sent(port fib.Port) (Traffic, error) {
	sent, err := k.inner.Sent(port)
	return Traffic(sent), err
}

// Repaired counts the copies for a link that were sent as SetRepair said.
func (k *Kernel) Repaired(link fib.Port) (packets uint64) { return k.inner.Repaired(link) }

// FlowCounts calls f with the traffic of each flow that the kernel has met and not forgotten.
func (k *Kernel) FlowCounts(f func(FlowEnd, Traffic)) error {
	return k.inner.FlowCounts(func(end netdev.FlowEnd, t netdev.Traffic) { f(FlowEnd(end), Traffic(t)) })
}

// ForgetFlow frees the room of a flow's counts.
func (k *Kernel) ForgetFlow(f FlowEnd) { k.inner.ForgetFlow(netdev.FlowEnd(f)) }
