//go:build linux

package node

import (
	"maps"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/loss"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
)

// losses sends the markers of this node's links, and measures each link's loss from the markers that its
// neighbor sends.
type losses struct {
	loop *loop
	// linksChanged is set when a link, its session or its loss has changed.
	linksChanged atomic.Bool

	// Only the loop's goroutine uses these. due is when to send the next markers. It is zero until start is called.
	sending map[fib.Port]*linkMeter
	due     time.Time

	mu     sync.Mutex
	byPort map[fib.Port]*linkMeter
	// byUpstream has the links that can be measured now.
	byUpstream map[netdev.Upstream]*linkMeter
}

type linkMeter struct {
	loss.Meter
	neighbor netip.Addr
	// upstream is where its packets came from when the link was last up.
	upstream netdev.Upstream
	isDown   bool
	// busyFor is how many more markers follow at the short interval, and sentAt when the last one left.
	busyFor int
	sentAt  time.Time
	// queued is how many packets waited in the device's qdisc when the last marker left.
	queued uint64
}

func (s *losses) noteLinks() {
	s.linksChanged.Store(true)
	s.loop.mark(0)
}

// start must wait until this node's own datapath has taken over, as an earlier one has other counts.
func (s *losses) start() {
	s.loop.engine.OnMarker(s.take)
	s.due = time.Now()
	s.noteLinks()
}

// advance sends the markers that are due, and returns when to call it again. It runs between the loop's steps,
// because during one a port's copies could count toward a neighbor that no longer gets them.
func (s *losses) advance(now time.Time, r *running) time.Time {
	if s.due.IsZero() {
		return s.due
	}
	if s.linksChanged.Swap(false) {
		s.sending = s.follow(r, s.sending)
	} else if now.Before(s.due) {
		return s.due
	}
	s.due = now.Add(s.sendMarkers(r, s.sending))
	s.publish(r)
	return s.due
}

// follow brings the meters into line with the links, and returns those on which markers are sent.
func (s *losses) follow(r *running, wereSending map[fib.Port]*linkMeter) (sending map[fib.Port]*linkMeter) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.byPort
	s.byPort, s.byUpstream, sending = map[fib.Port]*linkMeter{}, map[netdev.Upstream]*linkMeter{}, map[fib.Port]*linkMeter{}
	for _, l := range r.config.Links {
		far, leadsToNode := r.farEnd(l)
		if !leadsToNode {
			continue
		}
		port := fib.Port(l.Number)
		m, link, status := old[port], r.links.Ports[port], r.sessions.Sessions[far].Status
		if m == nil || m.neighbor != far.Address {
			m = &linkMeter{neighbor: far.Address}
		}
		s.byPort[port] = m
		if m.isDown || !link.IsUp() {
			m.NoteFailure()
		}
		// A congested link may read down while packets still cross it. Only a detour ends the measurement.
		if m.isDown = !link.IsUp(); !m.isDown {
			m.upstream = link.Upstream()
		} else if link.Drop != fib.NoDrop || link.Upstream() != m.upstream {
			continue
		}
		if _, isShared := s.byUpstream[link.Upstream()]; isShared {
			s.byUpstream[link.Upstream()] = nil // their packets cannot be told apart
		} else {
			s.byUpstream[link.Upstream()] = m
		}
		if status == session.Up {
			if sending[port] = m; wereSending[port] != m {
				m.busyFor = loss.BusyMarkers
			}
		}
	}
	for port, m := range s.byPort {
		if s.byUpstream[r.links.Ports[port].Upstream()] != m {
			m.Interrupt()
		}
	}
	return sending
}

// sendMarkers sends the markers that are due, and returns the time until the next ones.
func (s *losses) sendMarkers(r *running, sending map[fib.Port]*linkMeter) time.Duration {
	now, wait := time.Now(), loss.IdleInterval
	queued := sync.OnceValue(func() map[int]uint64 {
		all, _ := s.loop.stack.Queued() // after an error, the meter's margin must cover queued packets
		return all
	})
	for port, m := range sending {
		if s.loop.engine.HasSent(port) {
			m.busyFor = loss.BusyMarkers
		}
		interval := loss.IdleInterval
		if m.busyFor > 0 {
			interval = loss.BusyInterval
		}
		// Markers that are nearly due are sent too, so that one wake-up serves all links.
		if wait = min(wait, interval); now.Sub(m.sentAt) < interval-loss.BusyInterval/2 {
			wait = min(wait, interval-now.Sub(m.sentAt))
			continue
		}
		if m.busyFor > 0 || m.queued > 0 {
			m.queued = queued()[r.links.Ports[port].Ifindex]
		}
		s.loop.engine.SendMarker(port, r.node(r.config.Node.Address).Instance, m.queued)
		m.busyFor, m.sentAt = max(m.busyFor-1, 0), now
	}
	return wait
}

// take believes a marker only if it has the instance of the neighbor's record, which no host can know.
func (s *losses) take(from netdev.Upstream, marker packet.Marker) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m := s.byUpstream[from]; m != nil && marker.Instance != 0 && marker.Instance == s.loop.now.Load().node(m.neighbor).Instance {
		before := m.Read(time.Now())
		if m.Add(time.Now(), marker); m.isDown {
			m.NoteFailure()
		}
		if after := m.Read(time.Now()); after.Measured != before.Measured || after.PPM > 0 && before.PPM == 0 {
			s.noteLinks()
		}
	}
}

func (s *losses) read(port fib.Port) loss.Reading {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m := s.byPort[port]; m != nil {
		return m.Read(time.Now())
	}
	return loss.Reading{}
}

// publish gives the loop each measured link's recent loss. Every change floods a record, so small ones are left out.
func (s *losses) publish(next *running) {
	was, is := next.lossPPM, map[fib.Port]uint32{}
	for port := range s.byPort { // only the loop's goroutine changes the map
		r := s.read(port)
		if !r.Measured && r.PPM == 0 {
			continue
		}
		if is[port] = r.PPM; 5*max(r.PPM, was[port]) < 6*min(r.PPM, was[port]) {
			is[port] = was[port]
		}
	}
	if !maps.Equal(was, is) {
		next.lossPPM = is
		s.loop.neighbors.describe(next)
		s.loop.mark(resultInput)
	}
}
