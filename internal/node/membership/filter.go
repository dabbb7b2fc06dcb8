package membership

import (
	"net/netip"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// A Filter says which sources of a group are wanted: only Sources or, with
// Exclude, all but Sources. The zero Filter wants nothing.
type Filter struct {
	Exclude bool
	// Sources ascends. It is shared, and must not be modified.
	Sources []netip.Addr
}

func (f Filter) equal(o Filter) bool {
	return f.Exclude == o.Exclude && slices.Equal(f.Sources, o.Sources)
}

// with returns the union of f and a static join's filter.
func (f Filter) with(join Filter) Filter {
	switch {
	case join.Exclude: // a static join excludes no source
		return join
	case len(join.Sources) == 0:
		return f
	case !f.Exclude:
		return Filter{Sources: sortedSet(slices.Concat(f.Sources, join.Sources))}
	}
	return Filter{Exclude: true, Sources: among(f.Sources, join.Sources, false)}
}

func staticFilters(joins []config.StaticJoin) map[netip.Addr]Filter {
	filters := make(map[netip.Addr]Filter, len(joins))
	for _, j := range joins {
		switch {
		case linkLocal(j.Group):
		case len(j.Sources) == 0:
			filters[j.Group] = Filter{Exclude: true}
		default:
			filters[j.Group] = Filter{Sources: sortedSet(slices.Clone(j.Sources))}
		}
	}
	return filters
}

// sortedSet sorts addrs in place and drops repeats.
func sortedSet(addrs []netip.Addr) []netip.Addr {
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs)
}

// among returns the addresses that are in a set or, if in is false, the others.
func among(addrs, set []netip.Addr, in bool) (found []netip.Addr) {
	for _, a := range addrs {
		if contains(set, a) == in {
			found = append(found, a)
		}
	}
	return found
}

func contains(set []netip.Addr, a netip.Addr) bool {
	_, ok := slices.BinarySearchFunc(set, a, netip.Addr.Compare)
	return ok
}

// linkLocal reports whether a group's scope is link-local or smaller.
func linkLocal(group netip.Addr) bool {
	if group.Is4() {
		return group.IsLinkLocalMulticast()
	}
	return group.As16()[1]&0x0f <= 2
}
