package membership

import (
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/deadline"
)

// A group is the state of one multicast address on the link (RFC 3376, 6.2).
type group struct {
	addr    netip.Addr
	expires time.Time // the group timer, which runs in exclude mode only
	sources []source  // ascending
	holder  macAddr   // whose share it counts in

	// With fast leave: the hosts known to want the group, and until when there may also be unknown ones.
	listeners      []listener
	untrackedUntil time.Time

	// Until when a host of an older version counts as present (7.3.2).
	olderUntil, oldestUntil time.Time

	pending   int       // group-specific queries still to send
	nextQuery time.Time // of the group or its sources

	// A leave for which another router, the querier, should send a query, and when this router sends that
	// query if it has not.
	leave    record
	leaveDue time.Time

	deadline time.Time // the earliest of the timers, by which the schedule is ordered
	index    int       // the group's position in the schedule
}

type source struct {
	addr    netip.Addr
	expires time.Time // the source timer; zero for an excluded source
	pending int       // queries still to send
	holder  macAddr
}

func (g *group) excludes() bool { return !g.expires.IsZero() }

func (g *group) filter() Filter {
	f := Filter{Exclude: g.excludes()}
	for _, s := range g.sources {
		if s.expires.IsZero() == f.Exclude {
			f.Sources = append(f.Sources, s.addr)
		}
	}
	return f
}

// adaptToOlderHosts implements the compatibility modes (RFC 3376, 7.3.2). A report
// from an older host starts that version's timer. While one runs, the record is
// returned with its sources ignored where required, or with false if it must be
// ignored altogether.
func (g *group) adaptToOlderHosts(now time.Time, rec record, t timers) (record, bool) {
	if rec.kind == isExclude {
		switch rec.host {
		case olderHost:
			g.olderUntil = now.Add(t.membership())
		case oldestHost:
			g.oldestUntil = now.Add(t.membership())
		}
	}
	oldest := g.oldestUntil.After(now)
	if !oldest && !g.olderUntil.After(now) {
		return rec, true
	}
	if rec.kind == toExclude {
		rec.sources = nil
	}
	return rec, rec.kind != block && (rec.kind != toInclude || !oldest)
}

// update makes the state changes that RFC 3376, 6.4 gives for a record. It keeps at
// most limit sources, and reports whether all fit.
func (g *group) update(now time.Time, from macAddr, rec record, t timers, limit int) bool {
	renewed := now.Add(t.membership())
	switch rec.kind {
	case isExclude, toExclude:
		g.sources = slices.DeleteFunc(g.sources, func(s source) bool { return !contains(rec.sources, s.addr) })
		initial := g.expires // stopped in include mode, where new sources are excluded at once
		if rec.kind == isExclude && g.excludes() {
			initial = renewed
		}
		g.expires = renewed
		for i := range g.sources {
			g.sources[i].holder = from
		}
		return g.add(rec.sources, source{expires: initial, holder: from}, limit)
	case block:
		return !g.excludes() || g.add(rec.sources, source{expires: g.expires, holder: from}, limit)
	default:
		for s := range g.among(rec.sources, true) {
			s.expires, s.holder = renewed, from
		}
		return g.add(rec.sources, source{expires: renewed, holder: from}, limit)
	}
}

func (g *group) find(addr netip.Addr) (i int, known bool) {
	return slices.BinarySearchFunc(g.sources, addr, func(s source, a netip.Addr) int { return s.addr.Compare(a) })
}

// add inserts a copy of s for each address that is new, and reports whether all fit.
func (g *group) add(addrs []netip.Addr, s source, limit int) bool {
	for _, s.addr = range addrs {
		i, known := g.find(s.addr)
		if known {
			continue
		}
		if len(g.sources) >= limit {
			return false
		}
		g.sources = slices.Insert(g.sources, i, s)
	}
	return true
}

// among yields the sources that are in addrs or, if in is false, the others.
func (g *group) among(addrs []netip.Addr, in bool) iter.Seq[*source] {
	return func(yield func(*source) bool) {
		for i := range g.sources {
			if contains(addrs, g.sources[i].addr) == in && !yield(&g.sources[i]) {
				return
			}
		}
	}
}

// scheduleQueries takes the "Send Q" actions of RFC 3376, 6.4.2 and 6.6.3, after
// update. It shortens the timers of the group or sources that the record leaves, and
// reports whether any query must be sent.
func (g *group) scheduleQueries(now time.Time, rec record, t timers) bool {
	if !rec.mayLeave() {
		return false
	}
	limit, ask := now.Add(t.leave()), false
	for s := range g.among(rec.sources, rec.kind != toInclude) {
		if lower(&s.expires, limit) {
			s.pending, ask = t.robustness, true
		}
	}
	if rec.kind == toInclude && g.excludes() {
		lower(&g.expires, limit)
		g.pending, ask = t.robustness, true
	}
	return ask
}

// lower shortens the timers that another router's query asks about.
func (g *group) lower(addrs []netip.Addr, limit time.Time) {
	if len(addrs) == 0 {
		lower(&g.expires, limit)
	}
	for s := range g.among(addrs, true) {
		lower(&s.expires, limit)
	}
}

// queries returns one round of the pending queries and schedules the next. A group or
// source that a host has reported again since the leave is queried with the suppress
// flag, so that other routers do not shorten its timer.
func (g *group) queries(now time.Time, t timers) []query {
	var round []query
	limit, more := now.Add(t.leave()), false
	if g.pending > 0 {
		g.pending--
		more = g.pending > 0
		round = append(round, query{group: g.addr, suppress: g.expires.After(limit)})
	}
	refreshed, unconfirmed := query{group: g.addr, suppress: true}, query{group: g.addr}
	for i := range g.sources {
		s := &g.sources[i]
		if s.pending == 0 {
			continue
		}
		s.pending--
		more = more || s.pending > 0
		if s.expires.After(limit) {
			refreshed.sources = append(refreshed.sources, s.addr)
		} else {
			unconfirmed.sources = append(unconfirmed.sources, s.addr)
		}
	}
	for _, q := range []query{refreshed, unconfirmed} {
		if len(q.sources) > 0 {
			round = append(round, q)
		}
	}
	g.nextQuery = time.Time{}
	if more {
		g.nextQuery = now.Add(t.lastMember)
	}
	return round
}

// expire stops the timers that are due (RFC 3376, 6.3 and 6.5).
func (g *group) expire(now time.Time) {
	if deadline.Passed(g.expires, now) {
		g.expires, g.pending = time.Time{}, 0
	}
	for i, s := range g.sources {
		if deadline.Passed(s.expires, now) {
			g.sources[i] = source{addr: s.addr, holder: s.holder}
		}
	}
	if !g.excludes() {
		g.sources = slices.DeleteFunc(g.sources, func(s source) bool { return s.expires.IsZero() })
	}
}

// trim frees the capacity left by removed sources and listeners, so that the limits on their
// number also bound memory.
func (g *group) trim() {
	if cap(g.sources) > 4*len(g.sources) {
		g.sources = append([]source(nil), g.sources...)
	}
	if cap(g.listeners) > 4*len(g.listeners) {
		g.listeners = append([]listener(nil), g.listeners...)
	}
}

func (g *group) firstTimer() time.Time {
	first := deadline.Earliest(g.expires, g.nextQuery, g.leaveDue)
	for _, s := range g.sources {
		first = deadline.Earliest(first, s.expires)
	}
	return first
}
