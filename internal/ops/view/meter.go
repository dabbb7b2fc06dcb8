package view

import (
	"math"
	"slices"
	"sync"
	"time"
)

const (
	// A node reads a counter every samplePeriod, and sends it only if it has moved.
	samplePeriod = time.Second
	// A rate is taken over minWindow. So that a slow flow reads steadily, that grows up to maxWindow
	// while it holds no more than fewPackets.
	minWindow, maxWindow = 5 * samplePeriod / 2, 20 * samplePeriod
	fewPackets           = 100
	// maxPause is the longest that is taken as part of a slow flow.
	maxPause = maxWindow / 2
)

// A reading is a pair of counters at one time.
type reading struct {
	packets, octets uint64
	at              time.Time
}

// A rate is zero while nothing flows.
type rate struct {
	PacketsPerSecond float64 `json:"packetsPerSecond"`
	BitsPerSecond    float64 `json:"bitsPerSecond"`
}

// A meter turns readings into a rate. It is immutable.
type meter struct {
	latest reading
	// moves are the readings in the window at which the counters had moved, oldest first.
	moves []reading
	rate  rate
	// stopsAt is when the traffic counts as stopped, unless the counters move again.
	stopsAt time.Time
}

// read returns the meter after one more reading.
func (m meter) read(r reading) meter {
	switch {
	case m.latest.at.IsZero(), r.packets < m.latest.packets, r.octets < m.latest.octets: // the first, or the node has restarted
		return meter{latest: r}
	case r.packets == m.latest.packets:
		return m
	case len(m.moves) == 0 || r.at.Sub(m.latest.at) > maxPause: // all of it came in the last period
		return meter{r, []reading{r}, rateOf(m.latest, r, samplePeriod), r.at.Add(2 * samplePeriod)}
	}
	first := len(m.moves) - 1
	for ; first > 0; first-- {
		older := m.moves[first-1]
		if r.at.Sub(older.at) > maxWindow || r.at.Sub(m.moves[first].at) >= minWindow && r.packets-older.packets > fewPackets {
			break
		}
	}
	moves := m.moves[first:]
	window := max(r.at.Sub(moves[0].at), samplePeriod) // two samples may arrive together
	usualPause := max(window/time.Duration(len(moves)), samplePeriod)
	if r.packets-moves[0].packets <= fewPackets {
		usualPause += samplePeriod / 2 // packets fall unevenly into the periods
	}
	return meter{r, append(slices.Clip(moves), r), rateOf(moves[0], r, window), r.at.Add(2 * usualPause)}
}

func rateOf(from, to reading, window time.Duration) rate {
	perSecond := func(n uint64) float64 { return math.Round(100*float64(n)/window.Seconds()) / 100 }
	return rate{perSecond(to.packets - from.packets), perSecond(8 * (to.octets - from.octets))}
}

func (m meter) rateAt(now time.Time) rate {
	if now.After(m.stopsAt) {
		return rate{}
	}
	return m.rate
}

// measured is rateAt, or nil while the meter has too few readings to tell a slow flow from a burst or from none.
func (m meter) measured(now time.Time) *rate {
	if m.latest.at.IsZero() || len(m.moves) < 2 && now.Sub(m.latest.at) < maxPause/2 {
		return nil
	}
	return new(m.rateAt(now))
}

// treeMeters lets a stream go on with the meter of an earlier one, since each click in the page opens a new stream.
type treeMeters struct {
	mu sync.Mutex
	of map[choice]meter
}

// resume returns a new meter, unless the tree has one whose traffic has not stopped.
func (t *treeMeters) resume(c choice, now time.Time) meter {
	t.mu.Lock()
	defer t.mu.Unlock()
	if m := t.of[c]; now.Before(m.stopsAt) {
		return m
	}
	return meter{}
}

func (t *treeMeters) keep(c choice, m meter) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.of == nil || len(t.of) > 2*maxStreams {
		t.of = map[choice]meter{}
	}
	t.of[c] = m
}
