package view

import "time"

// A node reads a counter every samplePeriod, and sends it only if it has moved. One that has
// not been sent for idleAfter has stopped.
const (
	samplePeriod = time.Second
	idleAfter    = 2 * samplePeriod
)

// A meter turns the readings of a counter into a rate.
type meter struct {
	count     uint64
	movedAt   time.Time
	perSecond float64
}

// read returns the meter after one more reading.
func (m meter) read(count uint64, now time.Time) meter {
	switch {
	case m.movedAt.IsZero(), count < m.count: // the first reading, or the node has restarted
		return meter{count: count, movedAt: now}
	case count == m.count:
		return m
	}
	elapsed := now.Sub(m.movedAt)
	if m.rate(now) == 0 || elapsed < samplePeriod/2 { // it was idle until the last period, or two samples arrived together
		elapsed = samplePeriod
	}
	return meter{count, now, float64(count-m.count) / elapsed.Seconds()}
}

func (m meter) rate(now time.Time) float64 {
	if now.Sub(m.movedAt) > idleAfter {
		return 0
	}
	return m.perSecond
}
