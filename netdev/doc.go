// Package netdev is an interface to Linux for programs that forward MRH packets: batched packet
// sockets, the tc eBPF datapath, and the kernel's devices, routes and neighbors. It knows no
// scheme and takes no forwarding decision of its own.
//
// It is the stable part of the package that a node uses, internal/netdev, and only calls that.
package netdev

import "github.com/mrh-nos/mrh-nos/internal/netdev"

// Ports from fib.MaxPorts up to MaxPorts stand for customer interfaces.
const MaxPorts = netdev.MaxPorts

// MaxClaimedAddresses is how many of a Claim's addresses count.
const MaxClaimedAddresses = netdev.MaxClaimedAddresses

type (
	// A MAC is an Ethernet address.
	MAC = netdev.MAC
	// An Adjacency is all it takes to send on a port.
	Adjacency netdev.Adjacency
	// Traffic counts packets, and their bytes from the outermost IP header on.
	Traffic netdev.Traffic
	// A Claim says which packets are the datapath's, and so not the host stack's.
	Claim netdev.Claim
)

// Plus returns the sum of both counts.
func (t Traffic) Plus(u Traffic) Traffic { return Traffic(netdev.Traffic(t).Plus(netdev.Traffic(u))) }
