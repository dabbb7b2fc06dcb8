//go:build linux

// Package lan lets several routers share a LAN of hosts with neither loops nor
// duplicates. docs/reference/lans.md describes the protocol and its frames.
//
// Routers find each other by hellos, and never take in a frame that a peer sent.
// Where there are peers, a router claims each flow before it forwards it, and holds
// the flow's first packets until its peers have acknowledged the claim.
//
// A Speaker owns the socket and the clock. The protocol, in election, has neither.
package lan

import (
	"net/netip"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const (
	helloInterval = 200 * time.Millisecond
	// holdTime is how long a peer, or one of its claims, lasts without a hello.
	holdTime = 7 * helloInterval / 2
	// discoveryTime is how long a router that has just joined a LAN listens before it forwards. Peers
	// answer at once, but a busy machine may take a while.
	discoveryTime = 250 * time.Millisecond
	// How long a claim waits for a peer's acknowledgement: if the peer is up, and if it is down but may have
	// returned.
	ackTimeout, downAckTimeout = 2 * helloInterval, 20 * time.Millisecond
	// peerMemory is how long a silent peer's frames are still refused, so that they cause no loop if it
	// returns.
	peerMemory = time.Hour
)

// The most peers, and the most flows of one router, on one LAN.
const (
	MaxPeers = netdev.MaxLANPeers
	MaxFlows = 8192
)

// A Direction says which way a router would forward a flow.
type Direction uint8

// The directions.
const (
	In  Direction = iota // from the LAN into a tree
	Out                  // onto the LAN
)

// A Key is what routers elect a forwarder for. Its flow always has a source.
type Key struct {
	fib.Flow
	Direction Direction
}

// A Reach is where a router's tree would take a flow from the LAN.
type Reach struct {
	// Egresses has bit i%64 set for each egress of index i. Routers compete only
	// if their trees share an egress: otherwise both are needed, and harmless.
	Egresses uint64
	// Rank is higher for a tree that reaches more egresses now.
	Rank uint16
	// Indexes are those egresses, ascending, or nil if any node may be one. They must not be changed.
	Indexes []sdk.NodeIndex
}

// A Verdict is what the datapath does with the packets of a Key.
type Verdict uint8

// The verdicts.
const (
	Hold Verdict = iota // keep them, and report the Key as new
	Forward
	Drop
)

// A Datapath is the forwarding on one customer interface. It starts out holding every flow.
type Datapath interface {
	// SetPeers names the routers whose frames are never taken in. Without
	// elections, every flow is forwarded and all verdicts are forgotten.
	SetPeers(peers []netdev.MAC, elections bool)
	// NewFlows returns the Keys whose packets the datapath has started to hold since the last call.
	NewFlows() []Key
	// HasNewFlows yields when NewFlows may have some.
	HasNewFlows() <-chan struct{}
	// SetVerdict also forwards or drops the packets that are held, at the next Flush at the latest.
	SetVerdict(Key, Verdict)
	Flush()
	// Packets returns a number that changes with each packet of a Key.
	Packets(Key) uint64
	// PeerPackets is Packets for the frames of an outbound Key that peers put on the LAN.
	PeerPackets(Key) uint64
}

// A Role is this router's part in one flow.
type Role uint8

// The roles.
const (
	Candidate Role = iota + 1 // its claim is not acknowledged yet
	Active
	Standby
)

// Status is a Speaker's view of its LAN.
type Status struct {
	Peers []PeerStatus
	// RefusedHellos counts those that were malformed, or beyond a limit.
	RefusedHellos uint64
}

// A PeerStatus is another router on the LAN.
type PeerStatus struct {
	MAC netdev.MAC
	// Address is the peer's node address, if it has one.
	Address netip.Addr
	Up      bool
}

// A FlowStatus is this router's role in a flow.
type FlowStatus struct {
	Key
	Role Role
	// Forwarder is the router that a Standby leaves the flow to.
	Forwarder netdev.MAC
}

// A Device is the present state of a customer interface.
type Device struct {
	Index int
	MAC   netdev.MAC
	Up    bool
	// NodeAddress tells the peers which node this is.
	NodeAddress netip.Addr
}
