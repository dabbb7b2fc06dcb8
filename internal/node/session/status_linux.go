package session

import (
	"cmp"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"
)

// A session is the state of one Neighbor, over all its connections. The Manager's loop owns it.
type session struct {
	Neighbor
	configured bool
	report     Report
	link       *link   // set while it is Up
	device     *device // of the latest link
	// until is when Restarting ends or, if it is Down, when a discovered neighbor is forgotten.
	until time.Time

	attempt *attempt
	dialAt  time.Time
	problem string // of the last attempt
}

// reported is false for a discovered node that has so far only sent hellos.
func (s *session) reported() bool { return s.configured || s.report.Status != None }

func (m *Manager) add(n Neighbor) *session {
	s := &session{Neighbor: n, dialAt: m.now.Add(answerTime)}
	m.sessions[n] = s
	return s
}

// match returns the session that a node on a device belongs to, or nil.
func (m *Manager) match(d *device, address netip.Addr) *session {
	return cmp.Or(m.sessions[Neighbor{d.Index, address}], m.sessions[Neighbor{0, address}])
}

// adopt makes a link the session's, in place of any other.
func (m *Manager) adopt(s *session, l *link) {
	if s.link != nil {
		s.link.end(false)
	} else {
		m.log.Debug("session is up", "neighbor", s.Address, "name", l.hello.name, "ifindex", l.device.Index)
	}
	l.settled.Store(true)
	s.link, s.device, s.attempt, s.problem = l, l.device, nil, ""
	s.report = Report{Status: Up, Authenticated: m.HasKey(), Name: l.hello.name, RemoteIfindex: l.hello.ifindex}
	if l.remote.IsLinkLocalUnicast() || l.device.TunnelAddress.IsValid() {
		s.report.LinkLocal = l.remote
	}
	l.announce(m.hello(l.device))

	// A neighbor's Streams never overlap, even if it was removed and added again.
	previous, closed := m.lastStreams[s.Neighbor], make(chan struct{})
	m.lastStreams[s.Neighbor] = closed
	go func() { m.fail(s, l, l.write()) }()
	m.streams.Go(func() {
		if previous != nil {
			<-previous
		}
		m.fail(s, l, l.deliver(m.options.Open(s.Neighbor, l.wake)))
		close(closed)
		m.do(func() {
			if m.lastStreams[s.Neighbor] == closed {
				delete(m.lastStreams, s.Neighbor)
			}
		})
	})
}

// read runs the receiving side of an adopted link, and then closes its connection.
func (m *Manager) read(s *session, l *link) {
	err := l.read(func(h hello) {
		m.do(func() {
			if s.link == l {
				l.hello.keyIDs, s.report.Name = h.keyIDs, h.name
			}
		})
	})
	close(l.finished)
	m.fail(s, l, err)
	_ = l.Close()
}

// fail tells the loop of a link's error, if there is one.
func (m *Manager) fail(s *session, l *link, err error) {
	if err == nil {
		return
	}
	m.do(func() {
		if s.link != l {
			return
		}
		if !errors.Is(err, errClosed) && !errors.Is(err, errGoodbye) {
			m.warnings.Do(func() { m.log.Warn("a session failed", "neighbor", s.Address, "error", err) })
		}
		if m.down(s, err.Error()); errors.Is(err, errClosed) && l.hello.keepFor > 0 {
			s.report.Status, s.until = Restarting, m.now.Add(l.hello.keepFor)
		} else {
			s.report.Crashed = errors.Is(err, errClosed)
		}
	})
}

func (m *Manager) down(s *session, reason string) {
	if s.link != nil {
		m.log.Debug("session has ended", "neighbor", s.Address, "reason", reason)
		s.link.end(true)
		s.link = nil
	}
	if s.report.Status == Up || s.report.Status == Restarting {
		s.report.Status, s.until = Down, m.now.Add(forgetTime)
	}
}

// needsNewKey reports whether either end has removed a link's key, and they have another in common.
func (m *Manager) needsNewKey(l *link) bool {
	ring := m.keyring()
	return len(ring) > 0 && (!ring.has(l.keyID) || !slices.Contains(l.hello.keyIDs, l.keyID)) && ring.mismatch(l.hello.keyIDs) == nil
}

// tendSession runs a session's timers.
func (m *Manager) tendSession(s *session) {
	if l := s.link; l != nil {
		if !m.HasKey() || m.keyring().has(l.keyID) {
			l.graceEnd = time.Time{}
		} else if l.graceEnd.IsZero() {
			l.graceEnd = m.now.Add(m.keyGrace)
			if !m.needsNewKey(l) {
				m.log.Warn("a session will end unless the neighbor gets one of this node's keys", "neighbor", s.Address, "within", m.keyGrace)
			}
		}
		if m.due(l.heard.Load().Add(silenceTime)) {
			m.down(s, "the neighbor is silent")
		} else if !l.graceEnd.IsZero() && m.due(l.graceEnd) {
			m.down(s, "its key was removed")
		}
	}
	if s.report.Status == Restarting && m.due(s.until) {
		m.down(s, "")
	}
	d := m.devices[s.Ifindex]
	heard := d != nil && d.heard[s.Address] != nil
	if !s.configured && (s.report.Status == None && !heard || s.report.Status == Down && m.due(s.until)) {
		m.remove(s)
		return
	}
	wanted := s.link == nil && (s.configured || heard) || s.link != nil && m.dials(s) && (s.link.doubted || m.needsNewKey(s.link))
	if wanted && s.attempt == nil && m.settings.Address.IsValid() && s.Address != m.settings.Address && m.due(s.dialAt) {
		m.dial(s)
	}
}

func (m *Manager) remove(s *session) {
	m.down(s, "it is no longer a neighbor")
	if s.attempt != nil {
		s.attempt.abandon()
	}
	delete(m.sessions, s.Neighbor)
}

// publish replaces the Reports if they differ.
func (m *Manager) publish() {
	r := &Reports{Sessions: make(map[Neighbor]Report, len(m.sessions))}
	objections := map[*session]string{}
	for _, d := range m.devices {
		for address, seen := range d.heard {
			s, objection := m.match(d, address), m.objection(seen)
			if objection != "" {
				objections[s] = max(objections[s], objection) // the same one whatever the order
			}
			if s == nil || !s.reported() || s.link == nil && objection != "" {
				r.Strangers = append(r.Strangers, Stranger{Neighbor{d.Index, address}, seen.name, objection})
			}
		}
	}
	slices.SortFunc(r.Strangers, func(a, b Stranger) int {
		return cmp.Or(cmp.Compare(a.Ifindex, b.Ifindex), a.Address.Compare(b.Address))
	})
	for n, s := range m.sessions {
		report := s.report
		if s.link == nil {
			report.Problem = cmp.Or(objections[s], s.problem)
			if d := m.devices[n.Ifindex]; d != nil {
				report.Problem = cmp.Or(d.problem, report.Problem)
			}
		}
		if s.reported() {
			r.Sessions[n] = report
		}
	}
	if old := m.Reports(); !maps.Equal(old.Sessions, r.Sessions) || !slices.Equal(old.Strangers, r.Strangers) {
		m.reports.Store(r)
		m.options.Changed()
	}
}

func minTime(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
