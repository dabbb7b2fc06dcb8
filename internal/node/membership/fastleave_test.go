package membership

import (
	"net/netip"
	"testing"

	"pgregory.net/rapid"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

// newFastFixture returns a fixture that has had fast leave from the start.
func newFastFixture(t tester, f family) *fixture {
	r := newFixture(t, f)
	r.cfg.FastLeave = true
	r.configure()
	r.sent = nil
	return r
}

// fastScenario runs a test at 3 s, when hosts have answered the first query.
func fastScenario(t *testing.T, test func(*testing.T, *fixture)) {
	eachFamily(t, func(t *testing.T, f family) {
		r := newFastFixture(t, f)
		r.until(3)
		r.sent = nil
		test(t, r)
	})
}

func (r *fixture) olderFrom(host int, kind recordKind) {
	r.receiveFrom(host, record{kind: kind, host: olderHost, group: r.group})
}

func TestFastLeaveStillQueries(t *testing.T) {
	fastScenario(t, func(_ *testing.T, r *fixture) {
		r.report(toExclude)
		r.report(toInclude)
		r.wantFilter(Filter{})
		r.wantSent("3s 1s G")
	})
}

// Hosts change their filters at random and say so. After each record, exactly the sources
// that some host wants must pass, whichever router is the querier.
func TestFastLeaveFollowsTheHosts(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family) {
		rapid.Check(t, func(t *rapid.T) {
			r := newFastFixture(t, f)
			if rapid.Bool().Draw(t, "another is the querier") {
				r.receiveQuery(r.low, query{})
			}
			var hosts [3]struct {
				exclude bool
				sources set
			}
			for range 30 {
				i := rapid.IntRange(0, len(hosts)-1).Draw(t, "host")
				was, h := hosts[i], &hosts[i]
				h.exclude, h.sources = rapid.Bool().Draw(t, "exclude"), set(rapid.IntRange(0, 1<<modelSources-1).Draw(t, "sources"))
				switch added, removed := h.sources&^was.sources, was.sources&^h.sources; {
				case h.exclude == was.exclude:
					if h.exclude {
						added, removed = removed, added
					}
					r.reportFrom(i, allow, added.numbers()...)
					r.reportFrom(i, block, removed.numbers()...)
				case h.exclude:
					r.reportFrom(i, toExclude, h.sources.numbers()...)
				default:
					r.reportFrom(i, toInclude, h.sources.numbers()...)
				}
				for n := range modelSources + 1 {
					wanted := false
					for _, h := range hosts {
						wanted = wanted || h.exclude != (h.sources>>n&1 == 1)
					}
					if got := r.filters[r.group]; got.Exclude != contains(got.Sources, nth(r.src, n+1)) != wanted {
						t.Fatalf("the filter is %v for the hosts %+v", got, hosts)
					}
				}
			}
			r.until(100)
			if router := r.link.router(r.group); len(router.groups)+len(router.shares)+router.sources+router.tracked != 0 {
				t.Fatalf("something is left: %+v", router)
			}
		})
	})
}

func TestFastLeaveTellsHostsApartByEitherAddress(t *testing.T) {
	r := newFastFixture(t, v4)
	each := func(kind recordKind, check func(last bool)) {
		for i, h := range []struct {
			mac  int
			addr netip.Addr
		}{{1, netip.IPv4Unspecified()}, {2, netip.IPv4Unspecified()}, {3, v4.low}, {3, v4.high}} {
			r.host = h.addr
			r.reportFrom(h.mac, kind)
			check(i == 3)
		}
	}
	each(toExclude, func(bool) { r.wantFilter(anySource) })
	each(toInclude, func(last bool) { r.wantFilter(Filter{Exclude: !last}) })
}

func TestFastLeaveForgetsASilentHost(t *testing.T) {
	fastScenario(t, func(_ *testing.T, r *fixture) {
		r.reportFrom(1, toExclude)
		r.until(20)
		r.reportFrom(2, toExclude)
		r.until(27)
		r.reportFrom(2, toInclude)
		r.wantFilter(Filter{})
	})
}

func TestFastLeaveRemembersASuppressedHost(t *testing.T) {
	fastScenario(t, func(_ *testing.T, r *fixture) {
		r.olderFrom(1, isExclude)
		for at := 10.0; at < 100; at += 10 {
			r.until(at)
			r.olderFrom(2, isExclude)
		}
		r.olderFrom(2, toInclude)
		r.wantFilter(anySource)
		r.olderFrom(1, toInclude)
		r.wantFilter(Filter{})
	})
}

// In each case a host may want the group unseen, so the leave takes its ordinary two seconds.
func TestNoFastLeaveWhileAHostMayBeUnknown(t *testing.T) {
	for name, join := range map[string]func(r *fixture){
		"restored": func(r *fixture) {
			r.restoreFilter(r.group, anySource)
			r.reportFrom(1, isExclude)
		},
		"an older host answers the first query, and each after it": func(r *fixture) {
			for at := 1.0; at < 100; at += 10 {
				r.until(at)
				r.olderFrom(1, isExclude)
			}
		},
		"just turned on": func(r *fixture) {
			r.until(3)
			r.cfg.FastLeave = false
			r.configure()
			r.reportFrom(2, toExclude)
			r.cfg.FastLeave, r.sent = true, nil
			r.configure()
			r.wantSent("3s 1s")
			r.reportFrom(1, isExclude)
		},
		"too many hosts": func(r *fixture) {
			for host := range maxListeners + 1 {
				r.reportFrom(host, toExclude)
			}
			for host := range maxListeners {
				r.reportFrom(host, toInclude)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newFastFixture(t, v4)
			join(r)
			r.reportFrom(1, toInclude)
			r.wantFilter(anySource)
			r.until(r.now.Sub(r.start).Seconds() + 2)
			r.wantFilter(Filter{})
		})
	}
}

func TestFastLeaveOfARestoredGroupOnceHostsHaveAnswered(t *testing.T) {
	r := newFastFixture(t, v6)
	r.restoreFilter(r.group, anySource)
	r.report(isExclude)
	r.until(2)
	r.report(toInclude)
	r.wantFilter(Filter{})
}

func TestTrackingIsBounded(t *testing.T) {
	r := newFastFixture(t, v4)
	for i := range 2 * maxTracked / hostGroupSources {
		r.receiveFrom(i/8, record{kind: allow, group: nth(r.group, i%8), sources: r.firstSources(hostGroupSources)})
	}
	expect.Equal(t, r.link.igmp.tracked, maxTracked/(hostGroupSources+1)*(hostGroupSources+1))
	expect.Equal(t, r.link.refused, 0)
}
