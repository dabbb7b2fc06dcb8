package membership

import (
	"net/netip"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// fourFrom returns the prefix of an address and the three that follow it.
func fourFrom(a netip.Addr) []netip.Prefix { return []netip.Prefix{netip.PrefixFrom(a, a.BitLen()-2)} }

func TestBoundaryRefusesJoins(t *testing.T) {
	scenario(t, func(t *testing.T, r *fixture) {
		r.cfg.Boundary = config.Limit{Groups: fourFrom(r.group), Sources: fourFrom(r.src)}
		r.configure()
		for _, rec := range []record{
			{kind: toExclude}, {kind: isExclude, host: olderHost}, {kind: allow, sources: r.sources(1, 2)},
			{kind: toInclude}, {kind: block, sources: r.sources(1)}, // these two are no joins
		} {
			rec.group = nth(r.group, 4)
			r.receiveRecord(rec)
		}
		r.receiveRecord(record{kind: toExclude, group: r.local})
		r.report(allow, 4)
		expect.Equal(t, len(r.link.router(r.group).groups), 0)
		expect.Equal(t, r.link.status().BoundaryJoins, 4)

		r.report(allow, 3, 4, 5)
		r.wantFilter(Filter{Sources: r.sources(3)})
		r.report(isExclude, 2, 9)
		r.wantFilter(Filter{Exclude: true, Sources: r.sources(2)})
		expect.Equal(t, r.link.status().BoundaryJoins, 6)
		expect.Equal(t, r.link.refused, 0)
	})
}

func TestANewBoundaryHoldsAtOnce(t *testing.T) {
	scenario(t, func(t *testing.T, r *fixture) {
		r.report(allow, 3, 4)
		r.receiveRecord(record{kind: toExclude, group: nth(r.group, 4)})
		r.cfg.Boundary = config.Limit{Groups: fourFrom(r.group), Sources: fourFrom(r.src)}
		r.configure()
		r.configure()
		r.wantFilter(Filter{Sources: r.sources(3)})
		expect.Equal(t, len(r.filters), 1)
		r.wantSent("3s 1s")

		r.cfg.Boundary = config.Limit{Denied: true}
		r.configure()
		r.restoreFilter(r.group, anySource)
		expect.Equal(t, len(r.filters)+len(r.link.router(r.group).shares), 0)
		r.wantSent("3s 1s")

		r.receiveQuery(r.low, query{})
		r.cfg.Boundary = config.Limit{}
		r.configure()
		r.wantSent("3s 1s")
		r.wantQuerier(false)
	})
}
