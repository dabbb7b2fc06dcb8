package linkstate

import (
	"net/netip"
	"slices"
)

// A dirtySet holds each address once, and gives them up oldest first.
type dirtySet struct {
	order  []netip.Addr
	wanted map[netip.Addr]bool // false once cancelled
}

func (s *dirtySet) add(a netip.Addr) {
	if s.wanted == nil {
		s.wanted = map[netip.Addr]bool{}
	}
	if _, listed := s.wanted[a]; !listed {
		s.order = append(s.order, a)
	}
	s.wanted[a] = true
}

func (s *dirtySet) cancel(a netip.Addr) {
	if s.wanted[a] {
		s.wanted[a] = false
	}
}

func (s *dirtySet) retain(keep func(netip.Addr) bool) {
	s.order = slices.DeleteFunc(s.order, func(a netip.Addr) bool {
		if keep(a) {
			return false
		}
		delete(s.wanted, a)
		return true
	})
}

// drain removes each address that it yields.
func (s *dirtySet) drain(yield func(netip.Addr) bool) {
	for more := true; more && len(s.order) > 0; {
		a := s.order[0]
		wanted := s.wanted[a]
		s.order = s.order[1:]
		delete(s.wanted, a)
		more = !wanted || yield(a)
	}
	if len(s.order) == 0 {
		*s = dirtySet{} // a map never shrinks
	}
}

// A queue holds up to maxQueue bytes of encoded messages.
type queue struct {
	items [][]byte
	size  int
}

func (q *queue) fits(size int) bool { return q.size+size <= maxQueue }

func (q *queue) push(b []byte) bool {
	const framing = 4
	if !q.fits(len(b) + framing) {
		return false
	}
	q.items, q.size = append(q.items, b), q.size+len(b)+framing
	return true
}

func (q *queue) take() [][]byte {
	items := q.items
	*q = queue{}
	return items
}
