package membership

import (
	"net/netip"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

func (r *fixture) restoreFilter(group netip.Addr, f Filter) {
	r.link.restore(r.now, map[netip.Addr]Filter{group: f})
	r.advance()
}

// The last start-up query goes out at 2.5 s, and hosts have 2 s to answer it.
func TestRestoredGroupsLastUntilHostsCouldAnswer(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family) {
		for _, saved := range []Filter{anySource, {Exclude: true, Sources: f.sources(1, 2)}, {Sources: f.sources(3)}} {
			r := newFixture(t, f)
			r.restoreFilter(f.group, saved)
			r.until(6.4)
			r.wantFilter(saved)
			r.until(6.5)
			r.wantFilter(Filter{})
			r.wantSent("0s 1s", "2.5s 2s")
		}
	})
}

func TestAReportGivesARestoredGroupItsFullTime(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family) {
		for _, reportFirst := range []bool{false, true} {
			r := newFixture(t, f)
			if reportFirst {
				r.report(isExclude)
			}
			r.restoreFilter(f.group, anySource)
			if !reportFirst {
				r.report(isExclude)
			}
			r.until(23.9)
			r.wantFilter(anySource)
		}
	})
}

func TestRestoringRefusesWhatNoHostCouldReport(t *testing.T) {
	l := newLink()
	l.restore(time.Now(), map[netip.Addr]Filter{{}: anySource, v4.host: anySource, v4.group: {Sources: []netip.Addr{v6.src}}, v6.group: {Sources: []netip.Addr{{}}}})
	expect.Error(t, l.problem, "cannot restore group")
	expect.Equal(t, len(l.changes()), 0)
}
