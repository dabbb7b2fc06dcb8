package membership

import (
	"cmp"
	"container/heap"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/deadline"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// startResponse is how long hosts may take to answer a router's first query, as their streams wait for that.
const startResponse = time.Second

var errBadRecord = errors.New("the group is not multicast, or a source is not unicast")

// A router is the protocol for one family: the election, general queries and
// the table of groups.
type router struct {
	addr   netip.Addr // the source of queries; invalid while none can be sent
	own    timers     // as configured
	timers            // in effect: the elected querier's

	otherExpires             time.Time // the Other Querier Present timer; zero unless another router is the querier
	nextGeneral              time.Time // the next general query; zero unless this router is the querier
	startup                  int       // start-up queries still to send, at a quarter of the interval
	nextRequery, lastRequery time.Time

	groups   map[netip.Addr]*group
	schedule schedule
	sources  int // in all groups
	shares   map[macAddr]share

	boundary      config.Limit
	boundaryJoins uint64

	fastLeave bool
	tracked   int       // listeners and their sources, in all groups
	answered  time.Time // when hosts whose joins were missed will have answered a general query

	unsent []query
	dirty  map[netip.Addr]struct{} // gains each group whose filter may have changed
}

func newRouter(dirty map[netip.Addr]struct{}) *router {
	return &router{groups: map[netip.Addr]*group{}, shares: map[macAddr]share{}, dirty: dirty}
}

func (r *router) querier() bool { return !r.nextGeneral.IsZero() }

func (r *router) filter(addr netip.Addr) Filter {
	if g := r.groups[addr]; g != nil {
		return g.filter()
	}
	return Filter{}
}

// configure takes the settings and the address. A new address starts a new election.
func (r *router) configure(now time.Time, s Settings, addr netip.Addr) {
	own := timersOf(s.Membership)
	timersChanged, addrChanged := own != r.own, addr != r.addr
	r.own, r.addr = own, addr
	if addrChanged {
		r.otherExpires, r.nextGeneral = time.Time{}, time.Time{}
		r.startup = own.robustness - 1
	}
	newBoundary, beginsTracking := r.setBoundary(s.Boundary), r.setFastLeave(s.FastLeave)
	switch {
	case (addrChanged || timersChanged) && r.otherExpires.IsZero():
		r.becomeQuerier(now)
	case newBoundary || beginsTracking:
		// Query even if another router is the querier, because its next query may be minutes away.
		r.send(query{}, min(r.response, r.lastMember))
	}
	if addrChanged || newBoundary || beginsTracking {
		r.awaitListeners(now)
	}
}

// becomeQuerier goes back to the configured timers and, if the router has an address,
// sends a general query.
func (r *router) becomeQuerier(now time.Time) {
	// The groups' timers were set from the previous values, so do not give hosts longer to
	// respond than those did.
	response := min(r.own.response, cmp.Or(r.response, r.own.response))
	r.timers, r.otherExpires = r.own, time.Time{}
	if r.startup > 0 && r.nextGeneral.IsZero() {
		response = min(response, startResponse)
	}
	if r.addr.IsValid() {
		r.queryGeneral(now, response)
	}
}

func (r *router) queryGeneral(now time.Time, response time.Duration) {
	r.send(query{}, response)
	wait := r.interval
	if r.startup > 0 {
		r.startup--
		wait /= 4
	}
	r.nextGeneral = now.Add(wait)
}

func (r *router) send(q query, response time.Duration) {
	if r.addr.IsValid() {
		q.response, q.robustness, q.interval = response, r.robustness, r.interval
		r.unsent = append(r.unsent, q)
	}
}

// receiveQuery runs the querier election (RFC 3376, 6.6.2), and shortens the timers
// that a specific query asks about (6.6.1).
func (r *router) receiveQuery(now time.Time, from netip.Addr, q query) {
	if r.yieldsTo(from) {
		r.robustness = cmp.Or(q.robustness, r.own.robustness)
		r.interval = cmp.Or(q.interval, r.own.interval)
		if !q.group.IsValid() {
			r.response = cmp.Or(q.response, r.own.response)
		}
		r.otherExpires, r.nextGeneral, r.startup = now.Add(r.otherQuerier()), time.Time{}, 0
	}
	if g := r.groups[q.group]; g != nil && !q.suppress {
		wait := time.Duration(r.robustness) * cmp.Or(q.response, r.own.lastMember)
		r.count(g, -1)
		g.leave, g.leaveDue = record{}, time.Time{}
		g.lower(q.sources, now.Add(wait))
		r.finishUpdate(g)
	}
}

// yieldsTo reports whether another querier wins. The lowest address does, but
// 0.0.0.0, which snooping switches use too, never wins (RFC 4541, 2.1.1).
func (r *router) yieldsTo(other netip.Addr) bool {
	return !other.IsUnspecified() && (!r.addr.IsValid() || r.addr.IsUnspecified() || other.Less(r.addr))
}

// receiveReport processes every record that it can, and returns the first error.
func (r *router) receiveReport(now time.Time, from host, records []record) error {
	var first error
	for _, rec := range records {
		if err := r.receiveRecord(now, from, rec); err != nil && first == nil {
			first = fmt.Errorf("group %s: %w", rec.group, err)
		}
	}
	return first
}

// receiveRecord treats the source-specific ranges like any other, unlike RFC 4604:
// a tree may carry such a group from any source, so a host may join it that way.
func (r *router) receiveRecord(now time.Time, from host, rec record) error {
	switch {
	case !rec.valid():
		return errBadRecord
	case linkLocal(rec.group):
		return nil
	}
	rec, inside := r.insideBoundary(rec)
	g := r.groups[rec.group]
	switch {
	case !inside, g == nil && !rec.joins():
		return nil
	case g != nil:
		r.count(g, -1)
	case len(r.groups) >= maxGroups:
		return errGroupLimit
	default:
		g = &group{addr: rec.group}
		r.groups[g.addr] = g
		heap.Push(&r.schedule, g)
	}
	defer r.finishUpdate(g)
	return r.updateGroup(now, g, from, rec)
}

func (r *router) updateGroup(now time.Time, g *group, from host, rec record) (err error) {
	if rec.joins() {
		if !r.mayHoldGroup(from) {
			return errGroupShare
		}
		g.holder = from.mac
	}
	var fits bool
	if rec.sources, fits = r.fitSources(g, from, rec); !fits {
		err = errSourceShare
	}
	if adapted, ok := g.adaptToOlderHosts(now, rec, r.timers); ok {
		if !g.update(now, from.mac, adapted, r.timers, r.sourceLimit()) {
			err = errSourceLimit
		}
		// Send queries even after a fast leave. Other routers shorten their timers by them, and a host whose
		// join was lost answers them.
		if r.querier() {
			r.queryLeave(now, g, adapted)
		} else if adapted.mayLeave() && r.addr.IsValid() {
			r.queryOverdueLeave(now, g) // a group remembers only one leave
			g.leave, g.leaveDue = adapted, now.Add(querierPatience)
		}
	}
	if r.fastLeave {
		if r.track(now, g, from, rec); rec.mayLeave() {
			r.leaveUnwanted(now, g)
		}
	}
	return err
}

func (r *router) queryLeave(now time.Time, g *group, rec record) {
	if g.scheduleQueries(now, rec, r.timers) {
		r.querySpecific(now, g)
	}
}

// queryOverdueLeave sends the query for a leave if the elected querier has not. RFC 3376 would wait minutes
// for the querier, but it may have stopped, or be a switch that queries only the leaving host's port.
func (r *router) queryOverdueLeave(now time.Time, g *group) {
	if !g.leaveDue.IsZero() {
		r.queryLeave(now, g, g.leave)
		g.leave, g.leaveDue = record{}, time.Time{}
	}
}

// requery asks for all memberships soon, whoever is the querier, since this router may have missed some.
func (r *router) requery(now time.Time) {
	r.nextRequery = later(now, r.lastRequery.Add(time.Second))
}

// querySpecific sends a group's pending queries. A router that has since lost
// the election still completes them (RFC 2236, 3).
func (r *router) querySpecific(now time.Time, g *group) {
	for _, q := range g.queries(now, r.timers) {
		r.send(q, r.lastMember)
	}
}

// finishUpdate follows every change to a group. It counts the group again and updates the
// schedule, or deletes the group if nothing is joined.
func (r *router) finishUpdate(g *group) {
	r.dirty[g.addr] = struct{}{}
	if !g.excludes() && len(g.sources) == 0 {
		delete(r.groups, g.addr)
		heap.Remove(&r.schedule, g.index)
		return
	}
	r.count(g, 1)
	g.trim()
	g.deadline = g.firstTimer()
	heap.Fix(&r.schedule, g.index)
}

// advance runs the timers that are due, and returns the queries to send.
func (r *router) advance(now time.Time) []query {
	if deadline.Passed(r.otherExpires, now) {
		r.becomeQuerier(now)
	}
	if deadline.Passed(r.nextGeneral, now) {
		r.queryGeneral(now, r.response)
	}
	if deadline.Passed(r.nextRequery, now) {
		r.nextRequery, r.lastRequery = time.Time{}, now
		r.send(query{}, min(r.response, r.lastMember))
		r.awaitListeners(now)
	}
	for len(r.schedule) > 0 && deadline.Passed(r.schedule[0].deadline, now) {
		g := r.schedule[0]
		r.count(g, -1)
		g.expire(now)
		if deadline.Passed(g.leaveDue, now) {
			r.queryOverdueLeave(now, g)
		}
		if deadline.Passed(g.nextQuery, now) {
			r.querySpecific(now, g)
		}
		r.finishUpdate(g)
	}
	queries := r.unsent
	r.unsent = nil
	return queries
}

// deadline returns when the first timer runs out.
func (r *router) deadline() time.Time {
	first := deadline.Earliest(r.otherExpires, r.nextGeneral, r.nextRequery)
	if len(r.schedule) > 0 {
		first = deadline.Earliest(first, r.schedule[0].deadline)
	}
	return first
}
