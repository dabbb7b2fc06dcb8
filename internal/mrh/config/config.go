// Package config is a node's configuration in plain Go types, with defaults
// filled in. It mirrors the config containers of yang/mrh.yang, which describes
// each field. A zero value stands for an absent leaf.
package config

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// The model's defaults, for code that builds a Config itself. A test in yangconv
// compares them with the model.
const (
	DefaultCacheSize               = 131072
	DefaultQueryInterval           = 125 * time.Second
	DefaultQueryResponseInterval   = 10 * time.Second
	DefaultLastMemberQueryInterval = time.Second
)

// Config is the whole configuration of one node. Each list ascends by its key.
// It is immutable once built: successive configurations share their parts.
type Config struct {
	Node       Node
	Peering    Peering
	Interfaces []Interface
	Links      []fib.Link
	NIFT       []fib.NIFTEntry
	Schemes    []Scheme
	Domain     []*DomainNode
	Trees      []*Tree
}

// TableSpec returns what the node's link table and static NIFT are built from.
func (c *Config) TableSpec() fib.Spec {
	return fib.Spec{Self: c.Node.Index, MaxLink: c.Node.MaxLink, Links: c.Links, NIFT: c.NIFT}
}

// Node is /mrh/node.
type Node struct {
	Name           string
	Index          sdk.NodeIndex
	Address        netip.Addr
	MaxLink        sdk.LinkNumber
	CacheSize      int
	CoreMTU        int
	NIFTFromRoutes bool
	LocalInterface string
	SenderRate     Rate
	FastReroute    FastReroute
	Discovery      Discovery
}

// Discovery is /mrh/node/discovery.
type Discovery struct {
	Enabled bool
	BFD     fib.BFD
}

// FastReroute is /mrh/node/fast-reroute. It is zero unless it is enabled.
type FastReroute struct {
	Enabled                bool
	Scheme, FallbackScheme string
	HeaderBudget           int
}

// An Interface is an entry of /mrh/interfaces.
type Interface struct {
	Name        string
	Customer    bool // otherwise its role is core
	MayBeAbsent bool
	AcceptTTL1  bool
	Boundary    Boundary
	SenderRate  Rate
	Cost        uint32
	Drained     bool
	NoElection  bool
	Membership  Membership

	Upstream          bool
	NoRouterDiscovery bool
}

// Membership is an interface's IGMP and MLD settings.
type Membership struct {
	Enabled                 bool
	QueryInterval           time.Duration
	QueryResponseInterval   time.Duration
	LastMemberQueryInterval time.Duration
	FastLeave               bool
	StaticJoins             []StaticJoin
}

// DefaultMembership returns the settings of an interface that names none.
func DefaultMembership() Membership {
	return Membership{
		QueryInterval:           DefaultQueryInterval,
		QueryResponseInterval:   DefaultQueryResponseInterval,
		LastMemberQueryInterval: DefaultLastMemberQueryInterval,
	}
}

// A StaticJoin wants a group from the given sources, or from any if there are none.
type StaticJoin struct {
	Group   netip.Addr
	Sources []netip.Addr
}

// A Scheme is an entry of /mrh/schemes.
type Scheme struct {
	Name         string
	Disabled     bool
	Plugin       string
	SHA256       string
	RoutingType  uint8
	HeaderBudget int
	Options      map[string]string

	KernelForwarder KernelPolicy
}

// A KernelPolicy says whether a scheme's kernel forwarder may be loaded.
type KernelPolicy uint8

// The policies.
const (
	KernelIfBundled KernelPolicy = iota
	KernelAllowed
	KernelOff
)

// A Role is a node's part in the domain.
type Role uint8

// The roles.
const (
	RoleEdge Role = iota
	RoleTransit
	RoleClient
)

// A DomainNode is an entry of /mrh/domain/nodes.
type DomainNode struct {
	Name      string
	Index     sdk.NodeIndex
	Address   netip.Addr
	Role      Role
	LocalLink sdk.LinkNumber
	SplitLink sdk.LinkNumber
	MaxLink   sdk.LinkNumber
	Links     []DomainLink
}

// A DomainLink is one direction of a link between two nodes.
type DomainLink struct {
	Number   sdk.LinkNumber
	Neighbor string
	Type     sdk.LinkType
	Cost     uint32
	Disabled bool
}

// A Tree is an entry of /mrh/trees.
type Tree struct {
	Name     string
	Group    netip.Prefix
	Source   netip.Prefix
	Scheme   string
	Egresses []string
	// Paths holds each explicit path from the ingress to its egress, ascending by egress.
	Paths [][]string
	// DisjointFrom names the tree with which this one forms a disjoint pair.
	DisjointFrom string
	EgressMode   EgressMode
	// FixedEgresses is stored only for the controller. The node itself uses Egresses.
	FixedEgresses []string
}

// Range returns the flows that enter the tree, unless a longer range holds them.
func (t *Tree) Range() fib.Range {
	if t.Source.Bits() <= 0 {
		return fib.Range{Group: t.Group}
	}
	return fib.Range{Source: t.Source, Group: t.Group}
}

// HasPrefix reports whether the group or the source is given as a prefix.
func (t *Tree) HasPrefix() bool {
	return !t.Group.IsSingleIP() || t.Source.IsValid() && !t.Source.IsSingleIP()
}

// IsDynamicRange reports whether each of the tree's flows gets egresses of its own.
func (t *Tree) IsDynamicRange() bool { return t.EgressMode == EgressesDynamic && t.HasPrefix() }

// An EgressMode says who sets a tree's egresses.
type EgressMode string

// The modes.
const (
	EgressesStatic  EgressMode = "static"
	EgressesDynamic EgressMode = "dynamic"
)

// Restricts reports whether a key, of the model or of a topology file, limits what is allowed. Such a key with
// no value, as when its last line is commented out, must be an error: treating it as absent would allow
// everything.
func Restricts(key string) bool {
	return slices.Contains([]string{"boundary", "send", "join", "allowed", "groups", "sources", "source", "sha256", "kernel-forwarder", "enabled", "membership", "sender-rate"}, key)
}

// ErrEmptyRestriction is the error for such a key with no value. Its text follows the key's name.
var ErrEmptyRestriction = errors.New("is empty, which would restrict nothing: give it a value, or remove the key")
