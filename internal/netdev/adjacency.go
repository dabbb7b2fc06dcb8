package netdev

import (
	"net/netip"

	"github.com/mrh-nos/mrh-nos/fib"
)

// Ports from fib.MaxPorts up to MaxPorts stand for customer interfaces.
const MaxPorts = fib.MaxPorts + 1024

// A MAC is an Ethernet address.
type MAC = [6]byte

// An Adjacency is all it takes to send on a port.
type Adjacency struct {
	// Drop, if set, is why the port cannot be used.
	Drop          fib.Drop
	Encapsulation fib.Encapsulation
	Ifindex       int
	MTU           int
	SourceMAC     MAC
	// A bare port sends to the group's own MAC address, and has neither of these.
	DestinationMAC MAC
	Destination    netip.Addr
	// Source, if valid, is the outer source of every copy.
	Source netip.Addr
	// Reserved is how much of the MTU an ingress leaves free, for a repair header.
	Reserved int
	// OverNIC is Device.OverNIC of the port's device. HasSession is set if there has been a session with the
	// neighbor. Together they decide whether a burst may be sent uncut: see refusesBursts.
	OverNIC, HasSession bool
}

// Traffic counts packets, and their bytes from the outermost IP header on.
type Traffic struct {
	Packets, Octets uint64
}

// Plus returns the sum of both counts.
func (t Traffic) Plus(u Traffic) Traffic {
	return Traffic{t.Packets + u.Packets, t.Octets + u.Octets}
}

// A Claim says which packets are the node's, and so not the host stack's: those
// with one of the routing types, if they come from a customer or are addressed
// to this machine.
type Claim struct {
	RoutingTypes []uint8
	// Addresses starts with the node's own. Link-local addresses need no mention.
	Addresses []netip.Addr
}

// MaxClaimedAddresses is how many of a Claim's addresses count.
const MaxClaimedAddresses = 8192
