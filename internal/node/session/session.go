// Package session connects a node to its neighbors. It finds them on the core interfaces, and keeps
// one authenticated, ordered stream of messages to each. It does not read those messages.
package session

import (
	"net/netip"
	"time"

	"github.com/hashicorp/go-hclog"
)

// MaxMessage is the longest message that a session carries.
const MaxMessage = 1 << 20

// A Neighbor names the far end of a session: a node, by its address, on one of this node's devices.
// With an Ifindex of zero, it is reached by the kernel's route through any core device.
type Neighbor struct {
	Ifindex int
	Address netip.Addr
}

// Settings say which sessions a node wants.
type Settings struct {
	// Address and Name are this node's. Without an address there are no sessions.
	Address netip.Addr
	Name    string
	// Devices are the core interfaces that are up. Nothing is sent or heard on any other.
	Devices []Device
	// Neighbors are the configured ones.
	Neighbors []Neighbor
	// Discover also accepts, on these devices, any node that has the key. It needs a key.
	Discover []int
}

// A Device is a core interface.
type Device struct {
	Index int
	// HasLinkLocal is false until its link-local address can be used.
	HasLinkLocal bool
	// TunnelAddress is valid on a layer-3 device. It stands in for a link-local address, which such a device may lack.
	TunnelAddress netip.Addr
}

// A Status says whether a session is up.
type Status uint8

// The statuses.
const (
	None       Status = iota // it has never been up
	Up                       // the neighbor is heard
	Restarting               // the neighbor's process has ended, and its datapath is kept for a while
	Down                     // the neighbor has stopped, or has been silent for too long
)

// A Report describes one session.
type Report struct {
	Status        Status
	Authenticated bool
	// Crashed is set if the session is Down because the neighbor's process ended without a goodbye, and kept no datapath.
	Crashed bool
	// Problem says what keeps the session from coming up, such as another key.
	Problem string
	// These are as of the last time that the session was up. RemoteIfindex is the neighbor's own
	// device, which tells parallel links apart, and LinkLocal is invalid if a router is in between.
	// On a layer-3 device it may be any address.
	Name          string
	RemoteIfindex int
	LinkLocal     netip.Addr
}

// A Stranger is a node that was lately heard on a device, and has no session there. Its hellos prove nothing.
type Stranger struct {
	Neighbor
	Name string
	// Problem is set if it has another key, no key, or this node's own address.
	Problem string
}

// Reports are all that a Manager knows at one moment. They must not be changed.
type Reports struct {
	// Sessions has each configured neighbor, and each discovered one until it has been Down for two minutes.
	Sessions  map[Neighbor]Report
	Strangers []Stranger
}

// A Stream is the user's end of one session that is up. Receive and Next are called from two goroutines.
type Stream interface {
	// Receive takes the neighbor's next message, and may keep it. An error ends the session.
	Receive(message []byte) error
	// Next returns the next message to send, or nil. It is called until it returns nil, at the start and after each wake.
	Next() []byte
	// Close is called once, after the last call of the others.
	Close()
}

// Options connect a Manager to its node.
type Options struct {
	// KeyFile is empty for sessions without authentication.
	KeyFile string
	// KeepFor is how long this node's datapath outlives its process.
	KeepFor time.Duration
	// Open starts a Stream. Its wake never blocks.
	Open func(n Neighbor, wake func()) Stream
	// Changed tells that Reports may differ. It must not block.
	Changed func()
	Logger  hclog.Logger
}
