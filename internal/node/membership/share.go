package membership

import (
	"fmt"
	"net/netip"
	"slices"
)

// Limits on the state that hosts can create, for each address family. What one host may hold of both
// families together leaves room in the kernel datapath's 65,536 joined flows.
//
// Unlike in package shares, a host's share is fixed. Hosts renew their joins with each query, so a
// share that shrank as others joined would end joins that are in use.
const (
	maxGroups, hostGroups             = 2 * hostGroups, 8192
	maxSources, hostSources           = 4 * hostSources, 16384
	maxGroupSources, hostGroupSources = 2 * hostGroupSources, 1024
)

var (
	errGroupLimit  = fmt.Errorf("more than %d groups on the interface", maxGroups)
	errSourceLimit = fmt.Errorf("more than %d sources in a group or %d on the interface", maxGroupSources, maxSources)
	errGroupShare  = fmt.Errorf("more than %d groups for one host", hostGroups)
	errSourceShare = fmt.Errorf("more than %d sources in a group or %d in all for one host", hostGroupSources, hostSources)
)

type macAddr [macLen]byte

// A host is the sender of a report. The zero host stands for the unknown senders of restored groups.
type host struct {
	mac  macAddr
	addr netip.Addr
}

// A share is what one MAC address holds. A group or source is held by the host that reported it
// last, so a host is never charged for long with what only others want.
type share struct{ groups, sources int }

// count adds a group and its sources to their holders' shares or, if sign is -1, subtracts them. Callers
// subtract before they change a group, and add again afterwards.
func (r *router) count(g *group, sign int) {
	add := func(holder macAddr, groups, sources int) {
		s := r.shares[holder]
		if s.groups, s.sources = s.groups+groups, s.sources+sources; s == (share{}) {
			delete(r.shares, holder)
		} else {
			r.shares[holder] = s
		}
	}
	add(g.holder, sign, 0)
	for _, s := range g.sources {
		add(s.holder, 0, sign)
	}
	r.sources += sign * len(g.sources)
	r.tracked += sign * g.tracked()
}

func (r *router) mayHoldGroup(h host) bool {
	return h == host{} || r.shares[h.mac].groups < hostGroups
}

// fitSources returns the sources of a record that fit a host's share, and whether all do. Those
// that it holds already always fit.
func (r *router) fitSources(g *group, h host, rec record) ([]netip.Addr, bool) {
	if h == (host{}) || rec.kind == block && !g.excludes() {
		return rec.sources, true
	}
	room := min(hostGroupSources, hostSources-r.shares[h.mac].sources)
	for _, s := range g.sources {
		if s.holder == h.mac && (!rec.excludes() || contains(rec.sources, s.addr)) { // the others are about to go
			room--
		}
	}
	fit := slices.DeleteFunc(slices.Clone(rec.sources), func(a netip.Addr) bool {
		if i, known := g.find(a); known && (rec.kind == block || g.sources[i].holder == h.mac) {
			return false
		}
		room--
		return room < 0
	})
	return fit, len(fit) == len(rec.sources)
}

// sourceLimit is how many sources the group that is being changed may have.
func (r *router) sourceLimit() int { return min(maxGroupSources, maxSources-r.sources) }
