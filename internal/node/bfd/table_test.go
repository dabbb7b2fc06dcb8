package bfd

import (
	"encoding/hex"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

const ms = time.Millisecond

// An end is one node on a simulated link.
type end struct {
	*table
	id             byte
	daemon, silent bool // silent loses what it sends
	sent           []control
	sentAt         []time.Time
}

func (e *end) session() *entry { return e.entries[0] }

type link struct {
	now  time.Time
	a, b *end
	loss float64
}

func neighborOf(id byte) Neighbor { return Neighbor{1, [6]byte{2, 5: 3 - id}} }

func pathOf(id byte) Path {
	return Path{[6]byte{2, 5: id}, netip.AddrFrom16([16]byte{0xfe, 0x80, 15: id}), netip.AddrFrom16([16]byte{0xfe, 0x80, 15: 3 - id})}
}

func newLink(seed uint64) *link {
	l := &link{now: time.Unix(1e9, 0), a: &end{id: 1}, b: &end{id: 2}}
	for _, e := range []*end{l.a, l.b} {
		e.table = newTable(rand.New(rand.NewPCG(seed, uint64(e.id))), func() bool { return e.daemon })
		l.set(e, 10*ms, 3)
	}
	return l
}

func (l *link) set(e *end, interval time.Duration, multiplier uint8) {
	e.configure(l.now, map[Neighbor]Settings{neighborOf(e.id): {pathOf(e.id), interval, multiplier, false}})
}

// run wakes each end only when it has asked for that, or has a frame.
func (l *link) run(d time.Duration) {
	wakes := map[*end]time.Time{l.a: l.now, l.b: l.now}
	for until := l.now.Add(d); ; {
		from, to := l.a, l.b
		if wakes[to].Before(wakes[from]) {
			from, to = to, from
		}
		if l.now = wakes[from]; l.now.After(until) {
			l.now = until
			return
		}
		wakes[from] = from.advance(l.now, func(e *entry, c control) {
			from.sent, from.sentAt = append(from.sent, c), append(from.sentAt, l.now)
			if !from.silent && from.random.Float64() >= l.loss {
				to.receive(l.now, 1, appendFrame(nil, e.neighbor, e.path, c))
				wakes[to] = l.now
			}
		})
	}
}

// fromB gives a a packet from b's addresses.
func (l *link) fromB(c control) { l.a.receive(l.now, 1, appendFrame(nil, neighborOf(2), pathOf(2), c)) }

func upLink(t *testing.T, seed uint64) *link {
	t.Helper()
	l := newLink(seed)
	l.run(time.Second)
	expect.Equal(t, l.a.session().Status, Status{State: Up, RemoteState: Up, TransmitInterval: 10 * ms, DetectionTime: 30 * ms, Ups: 1})
	return l
}

func TestAControlPacketIsLaidOutAsInTheRFC(t *testing.T) {
	c := control{detectionTimeExpired, Init, flagPoll, 3, 1, 2, time.Second, 10 * ms}
	expect.Equal(t, hex.EncodeToString(c.appendTo(nil)), "21a00318"+"00000001"+"00000002"+"000f4240"+"00002710"+"00000000")
}

func TestSilenceFailsALinkAfterJustTheDetectionTime(t *testing.T) {
	for seed := range uint64(20) {
		l := upLink(t, seed)
		l.b.silent = true
		l.run(l.a.session().heard.Add(30*ms - 1).Sub(l.now))
		expect.Named(t, "failed early", l.a.session().Failed, false)
		l.run(1)
		expect.Equal(t, l.a.session().Status, Status{State: Down, RemoteState: Down, Diagnostic: detectionTimeExpired, Failed: true, TransmitInterval: time.Second, Ups: 1, Downs: 1})
		expect.Named(t, "the end that still hears", l.b.session().Diagnostic, neighborSignaledDown)
		l.b.silent = false
		l.run(time.Second)
		expect.Named(t, "failed once mended", l.a.session().Failed || l.b.session().Failed, false)
	}
}

func TestPacketsAreJitteredAndSlowUnlessUp(t *testing.T) {
	for interval, l := range map[time.Duration]*link{10 * ms: upLink(t, 1), time.Second: newLink(1)} {
		l.a.sentAt, l.b.silent = nil, interval == time.Second
		l.a.silent = l.b.silent
		l.run(200 * interval)
		var gaps []time.Duration
		for i, at := range l.a.sentAt[1:] {
			gaps = append(gaps, at.Sub(l.a.sentAt[i]))
		}
		if least, most := slices.Min(gaps), slices.Max(gaps); least < interval*3/4 || most > interval || most-least < interval/8 {
			t.Errorf("gaps of %v to %v at an interval of %v", least, most, interval)
		}
		expect.Named(t, "failed", l.a.session().Failed, false)
	}
}

func TestTimersChangeWithoutAFlap(t *testing.T) {
	for seed := range uint64(30) {
		l, random := upLink(t, seed), rand.New(rand.NewPCG(seed, 0))
		l.set(l.a, 10*ms, 12)
		l.set(l.b, 10*ms, 12)
		l.run(time.Second)
		l.loss = 0.1
		for range 30 {
			l.set([]*end{l.a, l.b}[random.IntN(2)], []time.Duration{5, 20, 300, 2000}[random.IntN(4)]*ms, 12)
			l.run(time.Duration(random.IntN(1500)) * ms)
		}
		l.run(30 * time.Second)
		slower := max(l.a.session().interval, l.b.session().interval)
		for _, e := range []*end{l.a, l.b} {
			expect.Equal(t, e.session().Status, Status{State: Up, RemoteState: Up, TransmitInterval: slower, DetectionTime: 12 * slower, Ups: 1})
			expect.Named(t, "polling", e.session().polling, false)
			expect.Named(t, "Poll with Final", slices.ContainsFunc(e.sent, func(c control) bool { return c.flags == flagPoll|flagFinal }), false)
		}
	}
}

func TestAdminDownFailsNoLinkAndEndsAFailure(t *testing.T) {
	for _, lostAtFirst := range []bool{false, true} {
		l := upLink(t, 1)
		l.b.configure(l.now, nil)
		l.b.silent = lostAtFirst
		l.run(100 * ms)
		expect.Named(t, "failed", l.a.session().Failed, lostAtFirst)
		l.b.silent = false
		l.run(time.Minute)
		expect.Named(t, "failed later", l.a.session().Failed, false)
		expect.Named(t, "sessions left", len(l.b.entries)+len(l.b.byDiscriminator), 0)
	}
}

func TestALinkThatStartsOneWayFails(t *testing.T) {
	l := newLink(1)
	l.a.silent = true
	l.run(oneWayTimeout + 2*time.Second)
	expect.Named(t, "failed", []bool{l.a.session().Failed, l.b.session().Failed}, []bool{true, false})
}

func TestOwnLatenessIsNotTheNeighborsSilence(t *testing.T) {
	l := upLink(t, 1)
	l.now = l.now.Add(time.Second)
	l.a.forgive(time.Second)
	l.b.forgive(time.Second)
	l.run(time.Second)
	expect.Named(t, "downs", l.a.session().Downs+l.b.session().Downs, 0)
}

func TestBadPacketsAreCountedAndChangeNothing(t *testing.T) {
	l := upLink(t, 1)
	s := l.a.session()
	down := control{state: Down, multiplier: 3, mine: s.yours, yours: s.mine}
	edits := []func(*control){
		func(c *control) { c.multiplier = 0 }, func(c *control) { c.mine = 0 }, func(c *control) { c.yours = 7 },
		func(c *control) { c.flags = flagAuthenticated }, func(c *control) { c.flags = flagMultipoint },
		func(c *control) { c.yours, c.state = 0, Up }, func(c *control) { c.mine, c.yours = 7, 0 }, // the last is a daemon's
	}
	for _, edit := range edits {
		c := down
		edit(&c)
		l.fromB(c)
	}
	frame := appendFrame(nil, neighborOf(2), pathOf(2), down)
	for at := hopLimitAt; at < len(frame); at++ {
		damaged := slices.Clone(frame)
		damaged[at] ^= 1
		l.a.receive(l.now, 1, damaged)
	}
	expect.Named(t, "refused", int(s.refused), len(edits)+len(frame)-hopLimitAt)
	for n := range frame {
		l.a.receive(l.now, 1, slices.Clone(frame[:n]))
	}
	l.a.receive(l.now, 2, slices.Clone(frame))
	expect.Named(t, "state", s.State, Up)
	l.a.receive(l.now, 1, frame)
	expect.Named(t, "state after a good packet", s.State, Down)
}

func TestBesideADaemonNoPacketLacksADiscriminator(t *testing.T) {
	l := newLink(1)
	l.a.daemon = true
	l.run(time.Second)
	expect.Named(t, "state", l.a.session().State, Up)
	expect.Named(t, "a packet for any session", slices.ContainsFunc(l.a.sent, func(c control) bool { return c.yours == 0 }), false)
}

func TestADaemonThatStartsLaterGetsANeighborThatIsNoNode(t *testing.T) {
	l := newLink(1)
	l.b.session().mine, l.b.byDiscriminator[7] = 7, l.b.session()
	l.run(100 * ms)
	expect.Named(t, "state", l.a.session().State, Up)
	l.a.daemon, l.b.silent = true, true
	l.run(100 * ms)
	expect.Named(t, "failed", l.a.session().Failed, false)
	l.b.silent = false
	l.run(time.Minute)
	expect.Named(t, "state beside the daemon", l.a.session().State, Down)
}

func BenchmarkOnePacketEachWay(b *testing.B) {
	l := newLink(1)
	l.run(time.Second)
	var frame []byte
	for b.Loop() {
		l.now = l.now.Add(10 * ms)
		for _, ends := range [][2]*end{{l.a, l.b}, {l.b, l.a}} {
			ends[0].advance(l.now, func(e *entry, c control) {
				frame = appendFrame(frame[:0], e.neighbor, e.path, c)
				ends[1].receive(l.now, 1, frame)
			})
			ends[0].reports()
		}
	}
}

func TestANodeThatDoesNotForwardTakesItsLinksDown(t *testing.T) {
	l := upLink(t, 1)
	l.b.stalled = true
	l.run(time.Minute)
	expect.Named(t, "failed at the neighbor", l.a.session().Failed, true)
	expect.Named(t, "times up", l.a.session().Ups, 1)
	l.b.stalled = false
	l.run(3 * time.Second)
	expect.Named(t, "state afterwards", l.a.session().State, Up)
}

// reflect runs a while b has only its kept datapath.
func (l *link) reflect(d time.Duration) {
	l.b.silent = true
	for range d / ms {
		l.a.sent = nil
		l.run(ms)
		for _, c := range l.a.sent {
			if c.state == Up {
				l.fromB(reflected(c))
			}
		}
	}
}

func reflected(c control) control {
	c.mine, c.yours, c.flags = c.yours, c.mine, flagIndependent
	return c
}

func TestAKeptDatapathKeepsASessionUpAcrossARestart(t *testing.T) {
	l := upLink(t, 1)
	l.b.end(l.now, AdminDown, administrativelyDown, func(*entry, control) { t.Error("the node that left said something") })
	l.reflect(time.Second)
	expect.Named(t, "downs without the daemon", l.a.session().Downs, 0)

	l.b.table = newTable(rand.New(rand.NewPCG(2, 2)), func() bool { return false })
	l.b.inherits = true
	l.set(l.b, 10*ms, 3)
	l.reflect(10 * ms) // its first packet is lost
	for range 2000 {
		l.b.advance(l.now, func(_ *entry, c control) {
			l.fromB(c)
			expect.Named(t, "failed", l.a.session().Failed, false)
			l.a.advance(l.now, func(e *entry, c control) { l.b.receive(l.now, 1, appendFrame(nil, e.neighbor, e.path, c)) })
		})
		if l.now = l.now.Add(ms); l.b.session().State != Up {
			l.fromB(reflected(l.a.session().control(0)))
		}
	}
	expect.Equal(t, []State{l.a.session().State, l.b.session().State}, []State{Up, Up})
}

func TestNoReflectionUndoesANeighborsDown(t *testing.T) {
	l := upLink(t, 1)
	late := reflected(l.a.session().control(0))
	l.b.stalled = true
	for range 5 {
		l.run(time.Second)
		l.fromB(late)
		expect.Named(t, "failed", l.a.session().Failed, true)
	}
}
