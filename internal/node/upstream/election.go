// Package upstream makes a domain one IGMP and MLD proxy (RFC 4605) toward other networks' routers.
// It elects the interfaces that do that, and has Linux's host stack join groups on them.
package upstream

import (
	"net/netip"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// An Interface is an upstream interface that works, at any node.
type Interface struct {
	Node netip.Addr
	// Name is empty for another node's interface.
	Name string
	config.Boundary
}

// Competes reports whether the two would bring the same flows into the domain or, if they bring none, take the same out.
func (in Interface) Competes(other Interface) bool {
	if in.Send.Denied && other.Send.Denied {
		return in.Join.Equal(other.Join)
	}
	return in.Send.Equal(other.Send)
}

// Equal reports whether the two are the same.
func (in Interface) Equal(other Interface) bool {
	return in.Node == other.Node && in.Name == other.Name && in.Send.Equal(other.Send) && in.Join.Equal(other.Join)
}

// Elect returns the active interfaces: of those that compete, the first at the node with the lowest address.
func Elect(candidates []Interface) (active []Interface) {
	byNode := func(a, b Interface) int { return a.Node.Compare(b.Node) }
	for _, in := range slices.SortedStableFunc(slices.Values(candidates), byNode) {
		if !slices.ContainsFunc(active, in.Competes) {
			active = append(active, in)
		}
	}
	return active
}
