// Package deadline compares points in time of which the zero value means never.
package deadline

import "time"

// Earliest returns the first of the times that are set, or zero if none is.
func Earliest(times ...time.Time) (first time.Time) {
	for _, t := range times {
		if !t.IsZero() && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}

// Passed reports whether t is set, and is now or earlier.
func Passed(t, now time.Time) bool { return !t.IsZero() && !t.After(now) }
