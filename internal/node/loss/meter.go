// Package loss works out from a neighbor's markers how many of its packets a link has lost. It does no
// I/O and reads no clock.
//
// The sender's count less the receiver's is the loss plus a constant, the baseline. The sender reads its
// count before and after it sends a marker, so each marker bounds that difference from both sides. A
// marker and a packet may also swap places, between the queues of a NIC or a switch. So a bound counts
// only once several markers in a row agree. While packets flow it also has a margin, unless many
// markers agree and none has lately contradicted another.
package loss

import (
	"math"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

const (
	// A sender's markers are BusyInterval apart. Once its count has not changed for BusyMarkers of them, they
	// are IdleInterval apart.
	BusyInterval, IdleInterval = 200 * time.Millisecond, time.Second
	BusyMarkers                = agreeing + 2

	// It takes this many markers in a row to trust a bound with a margin, and this many to trust it without.
	agreeing, agreeingLong = 5, 15
	// silence is how long a measurement stands without a marker.
	silence = 4 * IdleInterval
	// recently is how long loss and reordering are remembered, by at most maxSamples.
	recently   = 10 * time.Second
	maxSamples = 64
	// The margin is at least the number of packets that pass in reorderTime.
	reorderTime = 10 * time.Millisecond
)

// A Meter follows one direction of a link. The zero Meter is ready for use.
type Meter struct {
	lost uint64
	// last has no upper bound until the next marker comes. lastAt is zero if there is none.
	last   packet.Marker
	lastAt time.Time
	// samples are those of this epoch, oldest first.
	samples []sample
	// The difference that stands for no new loss lies from low to high, once hasBaseline is set.
	low, high   int64
	hasBaseline bool
	// isMeasuring outlasts a change of epoch.
	isMeasuring bool
	// surplusAt is when more was last found to have arrived than was sent.
	surplusAt time.Time
	// recovering is for how many more samples any loss is put down to a failure that is over.
	recovering int
}

// A sample is what one marker says.
type sample struct {
	at             time.Time
	sent, received uint64
	lower, upper   int64
	// isLoose is set if the next marker was lost, so that upper comes from a later one.
	isLoose bool
	// reordered is by how much earlier lower bounds exceed upper, and lost is the loss that the sample confirmed.
	reordered int64
	lost      uint64
}

// Interrupt is for a link that leads elsewhere, or nowhere. What it loses until the next baseline is not counted.
func (m *Meter) Interrupt() { *m = Meter{lost: m.lost} }

// NoteFailure is for a link that is down. What it has lost until now counts, but not as recent.
func (m *Meter) NoteFailure() {
	m.recovering = agreeingLong + 1
	for i := range m.samples {
		m.samples[i].lost = 0
	}
}

// Add takes a marker, with its count of received packets.
func (m *Meter) Add(now time.Time, next packet.Marker) {
	last, at := m.last, m.lastAt
	isSameEpoch := !at.IsZero() && next.Epoch == last.Epoch
	if isSameEpoch && next.Sequence <= last.Sequence {
		return
	}
	if m.last, m.lastAt = next, now; !isSameEpoch {
		m.samples, m.hasBaseline = nil, false
		return
	}
	s := sample{
		at: at, sent: last.Sent, received: last.Received, isLoose: next.Sequence != last.Sequence+1,
		lower: int64(last.Sent - last.Queued - last.Received), upper: int64(next.SentAfterPrevious - last.Received),
	}
	for _, earlier := range m.latest(agreeing) {
		s.reordered = max(s.reordered, earlier.lower-s.upper)
	}
	for len(m.samples) >= maxSamples || len(m.samples) >= agreeing && now.Sub(m.samples[0].at) > recently {
		m.samples = slices.Delete(m.samples, 0, 1)
	}
	m.samples = append(m.samples, s)
	isIdle := next.Sent == last.Sent && next.Received == last.Received
	if isIdle && !m.hasBaseline {
		m.setBaseline(s.lower, s.upper)
	} else if len(m.samples) >= agreeing {
		m.compare(now)
	}
	if m.recovering > 0 {
		m.samples[len(m.samples)-1].lost = 0
		if m.recovering--; isIdle && s.lower == m.high { // all of it has been counted
			m.recovering = 0
		}
	}
}

func (m *Meter) latest(n int) []sample { return m.samples[max(len(m.samples)-n, 0):] }

func (m *Meter) setBaseline(low, high int64) {
	m.low, m.high, m.hasBaseline, m.isMeasuring = low, high, true, true
}

// compare sets the latest samples against the baseline.
func (m *Meter) compare(now time.Time) {
	low, high, doubt := m.bounds()
	switch {
	case !m.hasBaseline:
		m.setBaseline(low, high)
	case low > m.high:
		m.samples[len(m.samples)-1].lost = uint64(low - m.high)
		m.lost += uint64(low - m.high)
		m.setBaseline(low, low)
	case high+doubt < m.low:
		m.surplusAt = now
		m.setBaseline(low, high)
	default:
		m.low = max(m.low, low)
		m.high = max(min(m.high, high), m.low)
	}
}

// bounds returns where the difference between the counts lies. A marker in a congested class may be
// far behind the packets, so high can still be too low by doubt.
func (m *Meter) bounds() (low, high, doubt int64) {
	window := m.latest(agreeing)
	first, last := window[0], window[len(window)-1]
	low, high = widest(window)
	passed := max(int64(last.sent-first.sent), int64(last.received-first.received))
	if passed <= 0 {
		return low, high, 0
	}
	var reordered int64
	for _, s := range m.samples {
		reordered = max(reordered, s.reordered)
	}
	margin := 4*reordered + 1 + int64(float64(passed)*float64(reorderTime)/float64(max(last.at.Sub(first.at), reorderTime)))
	low, high = low-margin, high+margin
	if reordered == 0 && len(m.samples) >= agreeingLong {
		lower, upper := widest(m.latest(agreeingLong))
		if low, high = max(low, lower), min(high, upper); low == high {
			return low, high, 0
		}
	}
	return low, high, passed
}

// widest returns the lowest lower bound and the highest upper one. Loose ones count only if there is no other.
func widest(samples []sample) (low, high int64) {
	allLoose := !slices.ContainsFunc(samples, func(s sample) bool { return !s.isLoose })
	low, high = math.MaxInt64, math.MinInt64
	for _, s := range samples {
		if low = min(low, s.lower); allLoose || !s.isLoose {
			high = max(high, s.upper)
		}
	}
	return low, high
}

// A Reading is a link's loss.
type Reading struct {
	// Lost never falls.
	Lost uint64
	// Measured is false while loss would go unnoticed.
	Measured bool
	// PPM is the share of the last ten seconds' packets that was lost, in parts per million. It is 0 only if none was.
	PPM uint32
}

// Read returns the loss so far.
func (m *Meter) Read(now time.Time) Reading {
	r := Reading{Lost: m.lost, Measured: m.isMeasuring && now.Sub(m.lastAt) < silence && now.Sub(m.surplusAt) > recently}
	var lost uint64
	for _, s := range m.samples {
		if now.Sub(s.at) <= recently {
			lost += s.lost
		}
	}
	if lost > 0 {
		sent := max(m.last.Sent-m.samples[0].sent, lost)
		r.PPM = max(uint32(1e6*float64(lost)/float64(sent)), 1)
	}
	return r
}
