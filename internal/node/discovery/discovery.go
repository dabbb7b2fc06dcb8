//go:build linux

// Package discovery fills in what a configuration leaves open: the devices that its patterns match,
// the node's name, address and index, its links, and the domain. It does no I/O and reads no clock.
package discovery

import (
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/deadline"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A State is what a node has picked so far. A copy can be used without changing the original.
type State struct {
	Identity
	Hostname string
	// Seed is random for each process.
	Seed uint64

	restored, hasAddress bool

	started time.Time
	size    int // of the domain, unchanged since the time resized
	resized time.Time
	claim   uint32
	// wasFirst is set once the node has settled among others, none of which knew its address before.
	wasFirst  bool
	readopted bool // what the others knew of this node has been taken into account
	moved     bool // it has left an address to another node
}

// An Identity is what a node keeps across restarts. Later releases must read its JSON.
type Identity struct {
	Address netip.Addr `json:"address,omitzero"`
	// MAC is that of the device from which the address was made.
	MAC   netdev.MAC    `json:"mac,omitzero"`
	Index sdk.NodeIndex `json:"index,omitzero"`
	Links []Link        `json:"links,omitzero"`
}

// Input is all that Expand goes by.
type Input struct {
	Configured *config.Config
	Devices    map[string]netdev.Device
	Sessions   *session.Reports
	Nodes      []linkstate.Node // by address
}

// A Result is a configuration with nothing left open. It is immutable.
type Result struct {
	// Config is the configured one itself if that leaves nothing open.
	Config *config.Config
	// Patterns has, by device name, the pattern that gave the device its settings. It omits devices that are
	// configured by name.
	Patterns map[string]string
	// Links are the discovered ones.
	Links map[sdk.LinkNumber]Link
	// Problems says of some nodes, by address, what they have in common with another.
	Problems map[netip.Addr]string
	// These are for the node's record.
	Automatic  bool
	IndexClaim uint32
	Reserved   []sdk.NodeIndex
	// Again is when to call Expand although no input has changed, or zero.
	Again time.Time
}

// Expand returns the configuration to run. That shares with previous, which may be nil, whatever is unchanged.
func (s *State) Expand(now time.Time, in Input, previous *config.Config) *Result {
	if s.started.IsZero() {
		s.started, s.restored = now, s.Index != 0
	}
	c := new(*in.Configured)
	r := &Result{Config: in.Configured, Problems: map[netip.Addr]string{}}
	c.Interfaces, r.Patterns = matchInterfaces(in.Configured, in.Devices)
	if c.Node.Discovery.Enabled {
		s.identify(now, in, c, r)
		s.findLinks(now, in, c, r)
	} else {
		s.Links = nil
	}
	if c.Node.Discovery.Enabled || slices.ContainsFunc(in.Nodes, discovers) {
		learnDomain(in, c, previous, r)
	} else if r.Patterns == nil {
		return r
	}
	if r.Config = c; previous != nil && equal(c, previous) {
		r.Config = previous
	}
	return r
}

// Equal reports whether two results say the same.
func (r *Result) Equal(o *Result) bool {
	return r.Config == o.Config && maps.Equal(r.Patterns, o.Patterns) && maps.Equal(r.Links, o.Links) && maps.Equal(r.Problems, o.Problems) &&
		r.Automatic == o.Automatic && r.IndexClaim == o.IndexClaim && slices.Equal(r.Reserved, o.Reserved) && r.Again.Equal(o.Again)
}

func discovers(n linkstate.Node) bool { return n.Automatic || len(n.Reserved) > 0 }

func equal(a, b *config.Config) bool {
	return a.Node == b.Node && reflect.DeepEqual(a.Peering, b.Peering) &&
		slices.Equal(a.Links, b.Links) && slices.Equal(a.NIFT, b.NIFT) && slices.Equal(a.Domain, b.Domain) &&
		slices.Equal(a.Trees, b.Trees) && reflect.DeepEqual(a.Interfaces, b.Interfaces) && reflect.DeepEqual(a.Schemes, b.Schemes)
}

func (r *Result) again(at time.Time) { r.Again = deadline.Earliest(r.Again, at) }

// find returns the zero Node for one that has not been heard.
func (in Input) find(address netip.Addr) linkstate.Node { return linkstate.Find(in.Nodes, address) }
