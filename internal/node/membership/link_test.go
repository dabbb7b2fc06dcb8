package membership

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// scenario runs a test on a fixture of each family, at 3 s: after the start-up queries.
func scenario(t *testing.T, test func(*testing.T, *fixture)) {
	eachFamily(t, func(t *testing.T, f family) {
		r := newFixture(t, f)
		r.until(3)
		r.wantSent("0s 1s", "2.5s 2s")
		test(t, r)
	})
}

func TestIdleLinkWakesOnlyToQuery(t *testing.T) {
	scenario(t, func(t *testing.T, r *fixture) {
		expect.Equal(t, r.wake.Sub(r.start), 12500*time.Millisecond)
		r.until(30)
		r.wantSent("12.5s 2s", "22.5s 2s")
	})
}

func TestLeave(t *testing.T) {
	scenario(t, func(_ *testing.T, r *fixture) {
		r.report(toExclude)
		r.report(toInclude)
		r.until(4.9)
		r.wantFilter(anySource)
		r.until(5)
		r.wantFilter(Filter{})
		r.wantSent("3s 1s G", "4s 1s G")
	})
}

func TestLeaveWithAnotherMember(t *testing.T) {
	scenario(t, func(_ *testing.T, r *fixture) {
		r.report(toExclude)
		r.report(toInclude)
		r.report(isExclude)
		r.until(10)
		r.wantFilter(anySource)
		r.wantSent("3s 1s G", "4s 1s G S")
	})
}

func TestSourceQueries(t *testing.T) {
	scenario(t, func(_ *testing.T, r *fixture) {
		r.report(allow, 1, 2, 3)
		r.report(block, 2, 3, 4)
		r.report(block, 2, 3, 4) // hosts repeat themselves
		r.report(isInclude, 3)
		r.until(5)
		r.wantFilter(Filter{Sources: r.sources(1, 3)})
		r.wantSent("3s 1s G 2 3", "4s 1s G 3 S", "4s 1s G 2")
	})
}

func TestLongQueryIsSplit(t *testing.T) {
	scenario(t, func(t *testing.T, r *fixture) {
		r.receiveRecord(record{kind: allow, group: r.group, sources: r.firstSources(400)})
		r.report(toInclude)
		expect.Equal(t, len(r.sent), int(r.pick(2, 5))) // 366 or 89 sources fit in 1,500 bytes
		expect.Equal(t, len(strings.Fields(strings.Join(r.sent, " ")))-3*len(r.sent), 400)
	})
}

func TestElection(t *testing.T) {
	scenario(t, func(t *testing.T, r *fixture) {
		r.receiveQuery(r.high, query{robustness: 7, interval: time.Minute})
		r.wantQuerier(true)

		r.receiveQuery(r.low, query{robustness: 3, interval: 20 * time.Second, response: 4 * time.Second})
		r.wantQuerier(false)
		r.report(toExclude) // for 3*20 + 2*4 s
		r.until(64.9)
		r.wantSent()
		r.until(70.9)
		r.wantQuerier(true)
		r.wantFilter(anySource)
		r.until(76)
		r.wantFilter(Filter{})
		r.wantSent("1m5s 2s", "1m15s 2s")
		expect.Equal(t, r.roles, 3)
	})
}

func TestANonQuerierAsksAboutALeaveOnlyIfTheQuerierDoesNot(t *testing.T) {
	for _, querierAsks := range []bool{true, false} {
		scenario(t, func(_ *testing.T, r *fixture) {
			r.receiveQuery(r.low, query{robustness: 2, interval: 20 * time.Second, response: 4 * time.Second})
			r.report(toExclude)
			r.report(toInclude)
			want := []string{"3.2s 1s G", "4.2s 1s G"}
			if querierAsks {
				r.receiveQuery(r.low, query{group: r.group, response: time.Second})
				want = nil
			}
			r.until(5.3)
			r.wantSent(want...)
			r.wantFilter(Filter{})
			r.wantQuerier(false)
		})
	}
}

func TestOlderQuerierWins(t *testing.T) {
	scenario(t, func(_ *testing.T, r *fixture) {
		r.receive(r.frame(r.low, r.encodeQuery(query{response: 10 * time.Second})[:r.groupAt+r.addrLen]))
		r.until(30)
		r.wantSent("28s 2s")
	})
}

func TestNonQuerierFollowsSpecificQueries(t *testing.T) {
	scenario(t, func(_ *testing.T, r *fixture) {
		r.report(toExclude)
		r.report(allow, 1, 2)
		r.receiveQuery(r.low, query{group: r.group, response: time.Second, suppress: true})
		r.until(6)
		r.receiveQuery(r.low, query{group: r.group, response: time.Second, sources: r.sources(1)})
		r.until(8)
		r.wantFilter(Filter{Exclude: true, Sources: r.sources(1)})
		r.receiveQuery(r.low, query{group: r.group, response: time.Second})
		r.until(10)
		r.wantFilter(Filter{Sources: r.sources(2)})
		r.wantSent()
	})
}

func TestWithoutAddresses(t *testing.T) {
	r := newFixture(t, v4)
	r.receiveQuery(netip.IPv4Unspecified(), query{})
	r.wantQuerier(true)

	r.dev.IPv4, r.dev.LinkLocal = netip.Addr{}, netip.Addr{}
	r.configure()
	r.wantSent("0s 1s", "0s 1s")
	r.receiveQuery(netip.IPv4Unspecified(), query{})
	expect.Equal(t, r.link.status(), Status{IGMPQuerier: true})
	r.receiveQuery(r.high, query{})
	r.wantQuerier(false)

	r.family = v6
	r.receiveQuery(r.high, query{})
	r.until(30)
	r.report(toExclude)
	r.wantFilter(anySource)
	r.dev.LinkLocal = v6.self
	r.configure()
	r.wantSent("30s 1s")
}

func TestDownAndUp(t *testing.T) {
	scenario(t, func(t *testing.T, r *fixture) {
		r.dev.Up = false
		r.configure()
		r.wantQuerier(false)
		expect.Equal(t, r.wake, time.Time{})
		r.report(toExclude)
		r.until(20)
		r.dev.Up = true
		r.configure()
		r.configure()
		r.until(23)
		r.wantSent("20s 1s", "22.5s 2s")
		r.wantFilter(anySource)
	})
}

func TestNewIntervals(t *testing.T) {
	scenario(t, func(_ *testing.T, r *fixture) {
		r.cfg.QueryInterval, r.cfg.QueryResponseInterval = time.Second, 10*time.Second
		r.configure()
		r.until(4)
		r.wantSent("3s 900ms", "4s 900ms")
		r.cfg.QueryInterval = time.Minute
		r.configure()
		r.until(64)
		r.wantSent("4s 900ms", "1m4s 10s")
	})
}

func TestASourceSpecificGroupMayBeJoinedForAnySource(t *testing.T) {
	scenario(t, func(t *testing.T, r *fixture) {
		r.group = r.ssm
		r.report(toExclude)
		r.wantFilter(Filter{Exclude: true})
		expect.Equal(t, r.link.refused, 0)
	})
}

func TestGroupsThatAreNotTracked(t *testing.T) {
	scenario(t, func(t *testing.T, r *fixture) {
		r.cfg.StaticJoins = []config.StaticJoin{{Group: r.local}}
		r.configure()
		r.receiveRecord(record{kind: toExclude, group: r.local})
		expect.Equal(t, r.link.refused, 0)
		r.receiveRecord(record{kind: toExclude, group: r.src})
		r.receiveRecord(record{kind: allow, group: r.group, sources: []netip.Addr{r.group}})
		r.receive(v6.frame(v6.host, v6.body(record{kind: toExclude, group: addr("::ffff:239.1.1.1")})))
		r.receive(nil)
		expect.Equal(t, r.link.refused, 4)
		expect.Equal(t, len(r.filters), 0)
	})
}

func TestGroupLimit(t *testing.T) {
	scenario(t, func(t *testing.T, r *fixture) {
		for i := range maxGroups + 3 {
			r.receiveFrom(i%3, record{kind: toExclude, group: nth(r.group, i)})
		}
		r.until(20)
		r.report(isExclude) // a known group is still refreshed
		expect.Equal(t, len(r.filters), maxGroups)
		expect.Equal(t, r.link.refused, 3)
		r.until(30)
		r.receiveRecord(record{kind: toExclude, group: nth(r.group, maxGroups)})
		expect.Equal(t, len(r.filters), 2)
	})
}

func TestSourceLimits(t *testing.T) {
	scenario(t, func(t *testing.T, r *fixture) {
		const full = maxSources / maxGroupSources
		join := func(group netip.Addr, sources int) {
			host := 0
			for part := range slices.Chunk(r.firstSources(sources), hostGroupSources) {
				host++
				r.receiveFrom(int(group.As16()[15])<<2|host, record{kind: allow, group: group, sources: part})
			}
		}
		join(r.group, maxGroupSources+1)
		r.wantFilter(Filter{Sources: r.firstSources(maxGroupSources)})
		for i := range full + 1 {
			join(nth(r.group, i), maxGroupSources)
		}
		expect.Equal(t, len(r.filters), full)
		expect.Equal(t, r.link.refused, 3)

		r.report(isExclude)
		expect.Equal(t, cap(r.link.router(r.group).groups[r.group].sources), 0)
		join(nth(r.group, full), maxGroupSources)
		expect.Equal(t, r.link.refused, 3)
	})
}

// BenchmarkReport refreshes one group of a full share, from the frame on.
func BenchmarkReport(b *testing.B) {
	r := newFixture(b, v6)
	frames := make([][]byte, hostGroups)
	for i := range frames {
		frames[i] = r.frame(r.host, r.body(record{kind: isExclude, group: nth(r.group, i)}))
		r.receive(frames[i])
	}
	for i := 0; b.Loop(); i++ {
		r.now = r.now.Add(time.Microsecond)
		r.receive(frames[i%len(frames)])
	}
}
