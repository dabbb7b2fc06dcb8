package peers

import "slices"

const (
	minPathMTU, maxPathMTU = 1280, 9216
	// probesInRound cuts the range into nine, so a search takes five round trips at most.
	probesInRound = 8
	// missesUntilChange is how many completed rounds in a row must lose a probe before the path counts as changed.
	missesUntilChange = 4
)

// An mtuSearch finds and follows a path's MTU without ICMP. It works in rounds: some padded requests,
// and then a small one. The answer to that ends the round, and the probes that are still unanswered are
// taken to be too big. A probe that was merely lost leaves the result too low until the next round,
// since each tries one byte more than the result.
type mtuSearch struct {
	// mtu is the last result. It is zero before the first, and below minPathMTU if no probe has passed.
	mtu int
	// While searching, fits is the largest size that has passed, and tooBig the smallest that has not.
	searching    bool
	fits, tooBig int
	// sizes are the current round's. largest has been answered during it, perhaps late.
	sizes   []int
	largest int
	misses  int
}

// restart keeps the last result until there is a new one.
func (s *mtuSearch) restart(fits int) {
	s.searching, s.fits, s.tooBig, s.largest, s.misses = true, max(fits, minPathMTU-1), maxPathMTU+1, 0, 0
}

// beginRound returns the sizes to probe, in ascending order.
func (s *mtuSearch) beginRound() []int {
	if s.mtu == 0 && !s.searching {
		s.restart(0)
	}
	if s.sizes = nil; !s.searching {
		for size := max(s.mtu, minPathMTU); size <= min(s.mtu+1, maxPathMTU); size++ {
			s.sizes = append(s.sizes, size)
		}
		return s.sizes
	}
	for i := 1; i <= probesInRound; i++ {
		s.sizes = append(s.sizes, s.fits+max(1, (s.tooBig-s.fits)*i/(probesInRound+1)))
	}
	s.sizes = slices.Compact(s.sizes)
	return s.sizes
}

func (s *mtuSearch) answered(size int) { s.largest = max(s.largest, min(size, maxPathMTU)) }

// endRound reports whether the next should follow at once.
func (s *mtuSearch) endRound() (again bool) {
	switch {
	case s.searching:
		if s.fits = max(s.fits, s.largest); s.fits >= s.tooBig {
			s.tooBig = maxPathMTU + 1
		}
		if i := slices.IndexFunc(s.sizes, func(size int) bool { return size > s.fits }); i >= 0 {
			s.tooBig = min(s.tooBig, s.sizes[i])
		}
		if s.tooBig == s.fits+1 {
			s.mtu, s.searching = s.fits, false
		}
	case s.largest > s.mtu:
		s.restart(s.largest)
	case s.largest == s.mtu || s.mtu < minPathMTU:
		s.misses = 0
	default:
		if s.misses++; s.misses == missesUntilChange {
			s.restart(0)
		}
	}
	s.largest = 0
	return s.searching
}
