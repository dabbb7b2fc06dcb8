package loss

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

// A link is a sender, a cable and a Meter.
type link struct {
	Meter
	random *rand.Rand
	now    time.Time
	marker packet.Marker
	// sent and received start anywhere, as after a restart.
	sent, received, dropped uint64
	// perMarker packets are sent in each interval. A marker leaves among the next slack of them.
	perMarker, slack int
	// ahead returns how many packets a marker overtakes. If that is negative, they overtake it.
	ahead func() int
}

func newLink(seed uint64) *link {
	l := &link{random: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1e9, 0), ahead: func() int { return 0 }}
	l.restart()
	return l
}

func (l *link) restart() {
	l.marker, l.sent, l.received = packet.Marker{Epoch: l.random.Uint64()}, l.random.Uint64N(1<<40), l.random.Uint64N(1<<40)
}

// run has some intervals pass, in each of which some packets are lost. So is one marker in twenty.
func (l *link) run(intervals int, lose uint64) {
	for range intervals {
		l.now = l.now.Add(BusyInterval)
		l.sent, l.received, l.dropped = l.sent+uint64(l.perMarker), l.received+uint64(l.perMarker)-lose, l.dropped+lose
		l.marker.Sequence++
		l.marker.Sent, l.marker.Received = l.sent, l.received
		after := l.sent
		if l.perMarker > 0 {
			l.marker.Sent -= l.random.Uint64N(uint64(l.slack) + 1)
			l.marker.Received -= uint64(l.ahead())
			after += l.random.Uint64N(uint64(l.slack) + 1)
		}
		if l.random.IntN(20) > 0 {
			l.Add(l.now, l.marker)
		}
		l.marker.SentAfterPrevious = after
	}
}

func (l *link) pause() {
	was := l.perMarker
	l.perMarker = 0
	l.run(2*BusyMarkers, 0)
	l.perMarker = was
}

func TestReorderingAndRestartsAreNoLoss(t *testing.T) {
	for seed := range uint64(300) {
		l := newLink(seed)
		l.perMarker, l.slack = 200_000, l.random.IntN(30)
		l.ahead = []func() int{
			func() int { return 0 },
			func() int { return l.random.IntN(100) - 50 }, // several CPUs
			func() int { return -l.random.IntN(5000) },    // the marker's queue is the longer one
		}[seed%3]
		for range 4 {
			l.run(100, 0)
			if l.random.IntN(2) == 0 {
				l.pause()
			}
			if l.random.IntN(2) == 0 {
				l.restart()
			}
		}
		l.pause()
		if got := l.Read(l.now); got != (Reading{Measured: true}) {
			t.Fatalf("seed %d: %+v", seed, got)
		}
	}
}

func TestAMarkerThatAlwaysOvertakesIsNoLoss(t *testing.T) {
	for seed := range uint64(300) {
		l := newLink(seed)
		l.perMarker, l.ahead = 200_000, func() int { return 20 + l.random.IntN(60) }
		for range 10 {
			l.pause()
			l.run(50, 0)
		}
		expect.Named(t, "lost", l.Read(l.now).Lost, 0)
	}
}

func TestLossIsCountedExactly(t *testing.T) {
	for seed := range uint64(300) {
		l := newLink(seed)
		l.perMarker, l.slack = 2000, l.random.IntN(3)
		if seed%2 == 0 {
			l.ahead = func() int { return l.random.IntN(11) - 5 }
		}
		l.pause()
		l.run(20, 0)
		l.run(18, 20)
		if got := l.Read(l.now); got.PPM == 0 || got.Lost > l.dropped {
			t.Fatalf("seed %d: %+v after 3.6 s, of %d", seed, got, l.dropped)
		}
		l.run(60, 20)
		if ppm := l.Read(l.now).PPM; ppm < 8000 || ppm > 12000 {
			t.Fatalf("seed %d: 1%% reads as %d ppm", seed, ppm)
		}
		l.pause()
		expect.Named(t, "lost", l.Read(l.now).Lost, l.dropped)
		l.run(60, 0)
		expect.Equal(t, l.Read(l.now), Reading{Lost: l.dropped, Measured: true})
	}
}

func TestOnePacketCountsWhileOthersFlow(t *testing.T) {
	l := newLink(1)
	l.perMarker = 2000
	l.run(30, 0)
	l.run(1, 1)
	l.run(20, 0)
	expect.Equal(t, l.Read(l.now).Lost, 1)
}

func TestAFailureCountsButIsNoRecentLoss(t *testing.T) {
	l := newLink(1)
	l.pause()
	l.perMarker = 2000
	l.run(2, 2000)
	l.NoteFailure()
	l.run(30, 0)
	expect.Equal(t, l.Read(l.now), Reading{Lost: 4000, Measured: true})
	l.run(1, 1)
	l.pause()
	expect.Named(t, "later loss is recent", l.Read(l.now).PPM > 0, true)
}

func TestALinkIsNotMeasuredWithoutEvidence(t *testing.T) {
	l := newLink(1)
	expect.Named(t, "before any marker", l.Read(l.now).Measured, false)
	l.pause()
	expect.Named(t, "when the markers stop", l.Read(l.now.Add(silence)).Measured, false)

	l.received += 7
	l.pause()
	expect.Named(t, "after another's packets", l.Read(l.now).Measured, false)
	l.perMarker = 100
	l.run(60, 0)
	l.run(1, 3)
	l.pause()
	expect.Named(t, "later", l.Read(l.now).Measured && l.Read(l.now).Lost == 3, true)

	l.Interrupt()
	expect.Named(t, "while it is down", l.Read(l.now), Reading{Lost: 3})
}
