package membership

import (
	"net/netip"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// insideBoundary removes from a record the sources that the boundary refuses, and returns false if it refuses
// the whole group. It counts the refused joins.
func (r *router) insideBoundary(rec record) (record, bool) {
	if !r.boundary.AllowsGroup(rec.group) {
		if rec.joins() {
			r.boundaryJoins++
		}
		return rec, false
	}
	if len(r.boundary.Sources) == 0 {
		return rec, true
	}
	named := len(rec.sources)
	rec.sources = slices.DeleteFunc(slices.Clone(rec.sources), r.refusesSource)
	if !rec.excludes() && rec.kind != block {
		r.boundaryJoins += uint64(named - len(rec.sources))
	}
	return rec, true
}

func (r *router) refusesSource(a netip.Addr) bool { return !r.boundary.AllowsSource(a) }

// setBoundary forgets what a new boundary refuses, and reports whether the boundary is new.
func (r *router) setBoundary(boundary config.Limit) (changed bool) {
	if boundary.Equal(r.boundary) {
		return false
	}
	r.boundary = boundary
	for _, g := range r.groups {
		r.count(g, -1)
		if !boundary.AllowsGroup(g.addr) {
			*g = group{addr: g.addr, index: g.index}
		}
		g.sources = slices.DeleteFunc(g.sources, func(s source) bool { return r.refusesSource(s.addr) })
		for i := range g.listeners {
			f := &g.listeners[i].Filter
			f.Sources = slices.DeleteFunc(slices.Clone(f.Sources), r.refusesSource)
		}
		r.finishUpdate(g)
	}
	return true
}
