// Package netdev is an interface to Linux for programs that forward MRH packets: batched packet
// sockets, the tc eBPF datapath, and the kernel's devices, routes and neighbors. It knows no
// scheme and takes no forwarding decision of its own.
//
// It is the stable part of the package that a node uses, internal/netdev, and only calls that.
package netdev

import (
	"net/netip"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// Ports from fib.MaxPorts up to MaxPorts stand for customer interfaces.
const MaxPorts = netdev.MaxPorts

// MaxClaimedAddresses is how many of a Claim's addresses count.
const MaxClaimedAddresses = netdev.MaxClaimedAddresses

type (
	// A MAC is an Ethernet address.
	MAC = netdev.MAC
	// An Adjacency is all it takes to send on a port.
	Adjacency struct {
		// Drop, if set, is why the port cannot be used.
		Drop          fib.Drop
		Encapsulation fib.Encapsulation
		Ifindex       int
		MTU           int
		SourceMAC     MAC
		// A bare port sends to the group's own MAC address, and has neither of these.
		DestinationMAC MAC
		Destination    netip.Addr
		// Reserved is how much of the MTU an ingress leaves free, for a repair header.
		Reserved int
	}
	// Traffic counts packets, and their bytes from the outermost IP header on.
	Traffic netdev.Traffic
	// A Claim says which packets are the datapath's, and so not the host stack's.
	Claim netdev.Claim
)

// Plus returns the sum of both counts.
func (t Traffic) Plus(u Traffic) Traffic { return Traffic(netdev.Traffic(t).Plus(netdev.Traffic(u))) }
