package membership

import (
	"net/netip"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

func TestAHostGetsOnlyItsShareOfGroups(t *testing.T) {
	scenario(t, func(t *testing.T, r *fixture) {
		joinAll := func() {
			for i := range hostGroups + 5 {
				r.receiveFrom(1, record{kind: isExclude, group: nth(r.group, i+1)})
			}
		}
		joinAll()
		expect.Equal(t, len(r.filters), hostGroups)
		expect.Equal(t, r.link.refused, 5)
		expect.Equal(t, len(r.link.router(r.group).groups), hostGroups)

		r.reportFrom(2, toExclude)
		r.wantFilter(anySource)
		// The full host cannot keep a group alive at the other's cost.
		r.until(20)
		r.reportFrom(1, isExclude)
		joinAll()
		r.until(30)
		r.wantFilter(Filter{})
		expect.Equal(t, len(r.filters), hostGroups)
	})
}

func TestAHostIsNotChargedWithWhatItHasLeft(t *testing.T) {
	scenario(t, func(t *testing.T, r *fixture) {
		for i := range hostGroups + 5 {
			group := nth(r.group, i)
			r.receiveFrom(1, record{kind: toExclude, group: group})
			r.receiveFrom(1, record{kind: toInclude, group: group})
			r.receiveFrom(2+i%2, record{kind: isExclude, group: group})
		}
		expect.Equal(t, len(r.filters), hostGroups+5)
		expect.Equal(t, r.link.refused, 0)
	})
}

func TestAHostGetsOnlyItsShareOfSources(t *testing.T) {
	const full = hostSources / hostGroupSources
	scenario(t, func(t *testing.T, r *fixture) {
		for _, kind := range []recordKind{allow, isExclude, block} {
			r.until(r.now.Sub(r.start).Seconds() + 30)
			r.link.refused = 0
			for i := range full + 1 {
				if kind == block {
					r.receiveFrom(1, record{kind: isExclude, group: nth(r.group, i)})
				}
				r.receiveFrom(1, record{kind: kind, group: nth(r.group, i), sources: r.firstSources(hostGroupSources + 1)})
			}
			sources := &r.link.router(r.group).sources
			expect.Equal(t, *sources, hostSources)
			expect.Equal(t, r.link.refused, full+1)

			r.receiveFrom(1, record{kind: kind, group: r.group, sources: r.firstSources(hostGroupSources)})
			r.reportFrom(2, allow, 5000)
			expect.Equal(t, *sources, hostSources+1)
			expect.Equal(t, r.link.refused, full+1)
		}
	})
}

func TestRestoredGroupsAreInNobodysShare(t *testing.T) {
	r, saved := newFixture(t, v4), map[netip.Addr]Filter{}
	for i := range hostGroups + 5 {
		saved[nth(r.group, i+1)] = anySource
	}
	r.link.restore(r.now, saved)
	r.report(toExclude)
	expect.Equal(t, len(r.filters), hostGroups+6)
}
