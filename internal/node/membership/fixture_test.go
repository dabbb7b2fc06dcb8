package membership

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/mrh-nos/mrh-nos/internal/base/deadline"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

var (
	addr       = netip.MustParseAddr
	testMAC    = net.HardwareAddr{2, 0, 0, 0, 0, 1}
	anySource  = Filter{Exclude: true}
	cmpOptions = cmp.Options{cmpopts.EquateComparable(netip.Addr{}), cmpopts.EquateEmpty(), cmp.AllowUnexported(message{}, query{}, record{})}
)

// A family holds the addresses that tests use. low < self < high, and the lowest wins
// a querier election.
type family struct {
	name string
	format
	low, self, high, host  netip.Addr
	group, ssm, local, src netip.Addr
}

var (
	v4 = family{"IGMP", igmpFormat, addr("10.0.0.1"), addr("10.0.0.5"), addr("10.0.0.9"), addr("10.0.0.100"),
		addr("239.1.0.0"), addr("232.1.1.1"), addr("224.0.0.251"), addr("198.18.0.0")}
	v6 = family{"MLD", mldFormat, addr("fe80::1"), addr("fe80::5"), addr("fe80::9"), addr("fe80::100"),
		addr("ff0e::1:0"), addr("ff3e::8000:1"), addr("ff02::fb"), addr("2001:db8::")}
)

func eachFamily(t *testing.T, test func(*testing.T, family)) {
	for _, f := range []family{v4, v6} {
		t.Run(f.name, func(t *testing.T) { test(t, f) })
	}
}

// nth returns base with n in its last two bytes.
func nth(base netip.Addr, n int) netip.Addr {
	b := base.AsSlice()
	binary.BigEndian.PutUint16(b[len(b)-2:], uint16(n))
	a, _ := netip.AddrFromSlice(b)
	return a
}

func (f family) sources(numbers ...int) []netip.Addr {
	var addrs []netip.Addr
	for _, n := range numbers {
		addrs = append(addrs, nth(f.src, n))
	}
	return addrs
}

func (f family) firstSources(count int) []netip.Addr {
	addrs := make([]netip.Addr, count)
	for i := range addrs {
		addrs[i] = nth(f.src, i+1)
	}
	return addrs
}

func (f family) pick(igmp, mld byte) byte {
	if f.format == igmpFormat {
		return igmp
	}
	return mld
}

func (f family) querier(s Status) bool {
	return f.format == igmpFormat && s.IGMPQuerier || f.format == mldFormat && s.MLDQuerier
}

func (f family) frame(from netip.Addr, body []byte) []byte {
	wrap := wrapMLD
	if from.Is4() {
		wrap = wrapIGMP
	}
	frame, err := wrap(testMAC, from, f.local, body)
	if err != nil {
		panic(err)
	}
	return frame
}

// body returns the message that a host sends for rec.
func (f family) body(rec record) []byte {
	if rec.host != currentHost {
		b := append(make([]byte, f.groupAt), rec.group.AsSlice()...)
		switch {
		case rec.host == oldestHost:
			b[0] = igmpV1Report
		case rec.kind == isExclude:
			b[0] = f.pick(igmpV2Report, mldV1Report)
		default:
			b[0] = f.pick(igmpV2Leave, mldV1Done)
		}
		return b
	}
	b := []byte{f.pick(igmpV3Report, mldV2Report), 0, 0, 0, 0, 0, 0, 1, byte(rec.kind), 0}
	b = binary.BigEndian.AppendUint16(b, uint16(len(rec.sources)))
	for _, a := range append([]netip.Addr{rec.group}, rec.sources...) {
		b = append(b, a.AsSlice()...)
	}
	return b
}

// tester is what *testing.T and *rapid.T share.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

// A fixture runs a link on a fake clock, and wakes it only when it asks.
type fixture struct {
	family
	t          tester
	link       *link
	cfg        Settings
	dev        Device
	start, now time.Time
	wake       time.Time
	filters    map[netip.Addr]Filter // built from the changes
	sent       []string              // the family's queries
	roles      int                   // changes of role
}

// newFixture returns a link that keeps a report for 24 s, waits 21 s for another
// querier, and keeps a group for 2 s after a leave.
func newFixture(t tester, f family) *fixture {
	start := time.Unix(1e9, 0)
	r := &fixture{
		family: f, t: t, link: newLink(), start: start, now: start, filters: map[netip.Addr]Filter{},
		cfg: Settings{Membership: config.Membership{QueryInterval: 10 * time.Second, QueryResponseInterval: 2 * time.Second}},
		dev: Device{MAC: testMAC, MTU: 1500, Up: true, IPv4: v4.self, LinkLocal: v6.self.WithZone("eth0")},
	}
	r.configure()
	return r
}

func (r *fixture) configure() {
	r.link.configure(r.now, r.cfg, r.dev)
	r.advance()
}

func (r *fixture) receive(frame []byte) {
	r.link.receive(r.now, frame)
	r.advance()
}

func (r *fixture) receiveRecord(rec record) { r.receive(r.frame(r.host, r.body(rec))) }

// receiveFrom takes a record from one of several hosts, each with a MAC address of its own.
func (r *fixture) receiveFrom(host int, rec record) {
	frame := r.frame(r.host, r.body(rec))
	binary.BigEndian.PutUint16(frame[macLen+2:], uint16(host))
	r.receive(frame)
}

func (r *fixture) reportFrom(host int, kind recordKind, sources ...int) {
	r.receiveFrom(host, record{kind: kind, group: r.group, sources: r.sources(sources...)})
}

func (r *fixture) report(kind recordKind, sources ...int) {
	r.receiveRecord(record{kind: kind, group: r.group, sources: r.sources(sources...)})
}

func (r *fixture) receiveQuery(from netip.Addr, q query) { r.receive(r.frame(from, r.encodeQuery(q))) }

// until runs the clock to so many seconds after the start.
func (r *fixture) until(seconds float64) {
	end := r.start.Add(time.Duration(seconds * float64(time.Second)))
	for deadline.Passed(r.wake, end) {
		r.now = r.wake
		r.advance()
	}
	r.now = end
}

func (r *fixture) advance() {
	out := r.link.advance(r.now)
	if r.wake = out.wake; deadline.Passed(r.wake, r.now) {
		r.t.Fatalf("the link asks to wake at %v, which has passed", r.wake)
	}
	for _, c := range out.changes {
		if c.filter.equal(r.filters[c.group]) {
			r.t.Fatalf("the change of %s to %v changes nothing", c.group, c.filter)
		}
		if r.filters[c.group] = c.filter; c.filter.equal(Filter{}) {
			delete(r.filters, c.group)
		}
	}
	if out.roleChanged {
		r.roles++
	}
	for _, frame := range out.frames {
		m, err := parse(frame)
		if err != nil || len(frame) > ethernetLen+r.dev.MTU {
			r.t.Fatalf("sent a bad frame of %d bytes: %v", len(frame), err)
		}
		if m.from.Is4() == r.self.Is4() {
			r.sent = append(r.sent, r.describe(*m.query))
		}
	}
}

// describe writes a query as its time, its response time, G if it names the
// group, its sources' numbers, and S for the suppress flag.
func (r *fixture) describe(q query) string {
	words := []string{r.now.Sub(r.start).String(), q.response.String()}
	if q.group == r.group {
		words = append(words, "G")
	}
	for _, s := range q.sources {
		words = append(words, fmt.Sprint(binary.BigEndian.Uint16(s.AsSlice()[r.addrLen-2:])))
	}
	if q.suppress {
		words = append(words, "S")
	}
	return strings.Join(words, " ")
}

// wantSent checks the queries since the last call.
func (r *fixture) wantSent(queries ...string) {
	r.t.Helper()
	if !slices.Equal(r.sent, queries) {
		r.t.Fatalf("sent the queries %q, want %q", r.sent, queries)
	}
	r.sent = nil
}

func (r *fixture) wantFilter(f Filter) {
	r.t.Helper()
	if got := r.filters[r.group]; !got.equal(f) {
		r.t.Fatalf("the filter is %v, want %v", got, f)
	}
	if !maps.EqualFunc(r.filters, r.link.filters, Filter.equal) {
		r.t.Fatalf("the changes add up to %v, but the groups are %v", r.filters, r.link.filters)
	}
}

func (r *fixture) wantQuerier(want bool) {
	r.t.Helper()
	if got := r.querier(r.link.status()); got != want {
		r.t.Fatalf("querier is %t, want %t", got, want)
	}
}
