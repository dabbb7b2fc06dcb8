package membership

import (
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// Learned returns the filter of each group that hosts want, without the static joins.
func (q *Querier) Learned() map[netip.Addr]Filter {
	q.mu.Lock()
	defer q.mu.Unlock()
	learned := map[netip.Addr]Filter{}
	for _, r := range []*router{q.link.igmp, q.link.mld} {
		for addr, g := range r.groups {
			learned[addr] = g.filter()
		}
	}
	return learned
}

// Restore takes what an earlier Querier had Learned, and keeps it until hosts have had time to
// answer the start-up queries. The events have been delivered when it returns.
func (q *Querier) Restore(groups map[netip.Addr]Filter) {
	if len(groups) > 0 {
		q.submit(update{restored: groups})
	}
}

// restore treats the groups as reports, so the same checks and limits hold.
func (l *link) restore(now time.Time, groups map[netip.Addr]Filter) {
	for addr, f := range groups {
		rec := record{kind: isInclude, group: addr, sources: sortedSet(slices.Clone(f.Sources))}
		if f.Exclude {
			rec.kind = isExclude
		}
		r := l.router(addr)
		usual := r.timers
		// A router that cannot ask must wait for another's queries, and a group that a host has
		// just reported must keep its full time.
		if r.querier() && r.groups[addr] == nil {
			r.robustness, r.interval = r.robustness-1, r.interval/4 // until the last start-up query
		}
		err := errBadRecord
		// A frame cannot mix the families, but a file can.
		if !slices.ContainsFunc(rec.sources, func(s netip.Addr) bool { return s.BitLen() != addr.BitLen() }) {
			err = r.receiveRecord(now, host{}, rec)
		}
		if err != nil {
			l.problem = fmt.Errorf("cannot restore group %s: %w", addr, err)
		}
		r.timers = usual
	}
}
