package membership

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/deadline"
)

// Limits on tracking. Beyond them, a group is left in the ordinary way.
const (
	maxListeners = 256     // of one group
	maxTracked   = 1 << 18 // listeners and their sources, in all groups of a family
)

// A listener is what one host has said that it wants of a group. Hosts are told apart by both
// of their addresses, since some have no IP address yet, and some share a MAC address.
type listener struct {
	host
	Filter
	expires time.Time
}

// after returns the filter of a host that had f and then sent a record.
func (f Filter) after(rec record) Filter {
	switch {
	case rec.excludes():
		return Filter{Exclude: true, Sources: rec.sources}
	// An include list may come in several records, so only a change of mode or an empty list replaces it.
	case rec.kind == toInclude && (f.Exclude || len(rec.sources) == 0):
		return Filter{Sources: rec.sources}
	case (rec.kind == block) == f.Exclude:
		f.Sources = sortedSet(slices.Concat(f.Sources, rec.sources))
	default:
		f.Sources = among(f.Sources, rec.sources, false)
	}
	return f
}

func (g *group) tracked() int {
	n := len(g.listeners)
	for _, l := range g.listeners {
		n += len(l.Sources)
	}
	return n
}

// setFastLeave reports whether it has just turned fast leave on.
func (r *router) setFastLeave(on bool) (turnedOn bool) {
	if on == r.fastLeave {
		return false
	}
	r.fastLeave, r.tracked = on, 0
	for _, g := range r.groups {
		g.listeners = nil
	}
	return on
}

// awaitListeners notes that hosts may have joined unseen, until they have answered a general query.
func (r *router) awaitListeners(now time.Time) {
	if r.answered = now.Add(r.response); !r.addr.IsValid() {
		r.answered = now.Add(r.membership()) // only another router can ask
	}
	for _, g := range r.groups {
		g.untrackedUntil = later(g.untrackedUntil, r.answered)
	}
}

// track notes a record in the group's listeners.
func (r *router) track(now time.Time, g *group, from host, rec record) {
	if from == (host{}) {
		g.untrackedUntil = later(g.untrackedUntil, r.answered)
		return
	}
	renewed := now.Add(r.membership())
	l := listener{host: from}
	g.listeners = slices.DeleteFunc(g.listeners, func(other listener) bool {
		gone := deadline.Passed(other.expires, now)
		if other.host == from && !gone {
			l = other
		}
		return gone || other.host == from
	})
	if rec.host != currentHost && rec.joins() {
		// A host of an older version suppresses its report when it hears another's, so one report stands for
		// all of them. Each host does report when it joins, but one that joined before tracking began may
		// never be heard.
		for i := range g.listeners {
			g.listeners[i].expires = renewed
		}
		if g.untrackedUntil.After(now) || r.answered.After(now) {
			g.untrackedUntil = renewed
		}
	}
	l.Filter, l.expires = l.after(rec), renewed
	switch {
	case l.equal(Filter{}):
	case len(g.listeners) >= maxListeners || r.tracked+g.tracked()+len(l.Sources) >= maxTracked || len(l.Sources) > hostGroupSources:
		g.untrackedUntil = renewed
	default:
		g.listeners = append(g.listeners, l)
	}
}

func (g *group) wanted() Filter {
	filters := make([]Filter, len(g.listeners))
	for i, l := range g.listeners {
		filters[i] = l.Filter
	}
	return Merge(filters)
}

// Merge returns what any of the filters wants, as a host does for its sockets (RFC 3376, 3.2).
func Merge(filters []Filter) Filter {
	var excluded Filter
	var included []netip.Addr
	for _, l := range filters {
		switch {
		case !l.Exclude:
			included = append(included, l.Sources...)
		case excluded.Exclude:
			excluded.Sources = among(excluded.Sources, l.Sources, true)
		default:
			excluded = l
		}
	}
	if included = sortedSet(included); excluded.Exclude {
		return Filter{Exclude: true, Sources: among(excluded.Sources, included, false)}
	}
	return Filter{Sources: included}
}

// leaveUnwanted removes at once the group, or the sources, that no listener wants. It does so only if all
// listeners are known.
func (r *router) leaveUnwanted(now time.Time, g *group) {
	if g.untrackedUntil.After(now) {
		return
	}
	wanted := g.wanted()
	if g.excludes() {
		// A join for any source has made the group forget the sources that other hosts had named.
		for _, l := range g.listeners {
			named, _ := r.fitSources(g, l.host, record{kind: block, sources: among(l.Sources, wanted.Sources, true)})
			g.add(named, source{expires: l.expires, holder: l.mac}, r.sourceLimit())
		}
		if !wanted.Exclude {
			g.expires = now
		}
	}
	for s := range g.among(wanted.Sources, wanted.Exclude) {
		s.expires = now
	}
	g.expire(now)
}
