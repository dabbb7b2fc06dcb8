package bfd

import "time"

const (
	// slowInterval is the least time between the packets of a session that is not up.
	slowInterval = time.Second
	// oneWayTimeout is how long a neighbor may be heard without hearing this node.
	oneWayTimeout = 5 * time.Second
	// minJitter is the shortest gap between periodic packets, as a fraction of the interval.
	minJitter = 0.75
)

// A Status is what a session has found.
type Status struct {
	State, RemoteState State
	Diagnostic         Diagnostic
	// Failed says that the link does not work. It stays false if the neighbor has never sent a packet, or if
	// its last one said AdminDown (RFC 5882, section 3.2).
	Failed bool
	// DetectionTime is zero unless the neighbor is heard.
	TransmitInterval, DetectionTime time.Duration
	Ups, Downs                      uint32
}

// intervals are how often one end would send, and can receive.
type intervals struct{ tx, rx time.Duration }

// A session is the state machine of RFC 5880, section 6.8.
type session struct {
	Status
	mine, yours uint32 // the discriminators

	interval   time.Duration // as configured
	multiplier uint8
	// The advertised intervals differ from those in effect only during a Poll Sequence.
	advertised, effective intervals
	polling               bool

	remote           intervals
	remoteMultiplier uint8
	remoteDemand     bool

	heard, enteredInit time.Time
	sent               time.Time
	jitter             float64 // the part of the interval that passes before the next packet
	// Each of these asks for a packet at once.
	owesFinal, stateChanged bool
	keptDown                bool
	// Until opensAt, or until the neighbor is heard, the session sends AdminDown in place of Down. The
	// neighbor then does not take a restart for a failure.
	opensAt time.Time
}

func newSession(discriminator uint32, interval time.Duration, multiplier uint8) session {
	s := session{mine: discriminator, interval: interval, multiplier: multiplier}
	s.remote.rx, s.RemoteState = time.Microsecond, Down
	s.enter(Down, noDiagnostic)
	return s
}

func (s *session) enter(state State, why Diagnostic) {
	if state == Up {
		s.Ups++
		s.Failed = false
	} else if s.State == Up {
		s.Downs++
		s.Failed = true
	}
	s.State, s.Diagnostic, s.stateChanged = state, why, true
	s.negotiate()
}

// negotiate moves the intervals toward the configured one (section 6.8.3). While the session is up,
// sending slower and expecting packets sooner must wait until the neighbor has confirmed the change.
func (s *session) negotiate() {
	switch want := (intervals{s.interval, s.interval}); {
	case s.State != Up:
		want.tx = max(want.tx, slowInterval)
		s.advertised, s.effective, s.polling = want, want, false
	case !s.polling && want != s.advertised:
		s.advertised, s.polling = want, true
		s.effective = intervals{min(s.effective.tx, want.tx), max(s.effective.rx, want.rx)}
	}
	s.derive()
}

func (s *session) derive() {
	s.TransmitInterval = max(s.effective.tx, s.remote.rx)
	s.DetectionTime = time.Duration(s.remoteMultiplier) * max(s.effective.rx, s.remote.tx)
}

// receive takes a valid packet for this session (section 6.8.6).
func (s *session) receive(now time.Time, c control) {
	s.heard, s.yours, s.RemoteState, s.opensAt = now, c.mine, c.state, time.Time{}
	s.remote, s.remoteMultiplier, s.remoteDemand = intervals{c.desiredTx, c.requiredRx}, c.multiplier, c.flags&flagDemand != 0
	if c.flags&flagFinal == 0 {
		// Start no new poll on a Final: a duplicate Final for the last poll would be taken as the answer to
		// the new one.
		s.negotiate()
	} else if s.polling {
		s.effective, s.polling = s.advertised, false
	}
	s.derive()

	switch {
	case s.State == AdminDown:
		return
	case c.state == AdminDown:
		if s.State != Down {
			s.enter(Down, neighborSignaledDown)
		}
		s.Failed = false
	case s.keptDown:
	case s.State == Down && c.state == Down:
		s.enter(Init, s.Diagnostic)
		s.enteredInit = now
	case s.State == Down && c.state == Init, s.State == Init && c.state != Down:
		s.enter(Up, noDiagnostic)
	case s.State == Up && c.state == Down:
		s.enter(Down, neighborSignaledDown)
	case s.State == Init && now.Sub(s.enteredInit) > oneWayTimeout:
		s.Failed = true
	}
	s.owesFinal = s.owesFinal || c.flags&flagPoll != 0
}

// receiveReflection takes one of this session's own packets, which the neighbor's kept datapath has
// sent back. That keeps a session up, but brings none up, and says nothing of the neighbor's timers.
func (s *session) receiveReflection(now time.Time, c control) {
	if s.State == Up && c.mine == s.yours {
		s.heard = now
	}
}

// keepDown makes the session say Down, and not AdminDown, so that the neighbor avoids the link.
func (s *session) keepDown(down bool) {
	if s.keptDown = down; down && s.State > Down {
		s.enter(Down, pathDown)
	}
}

// expire gives up a neighbor that has been silent for the detection time (section 6.8.4).
func (s *session) expire(now time.Time) {
	if s.yours == 0 || now.Sub(s.heard) < s.DetectionTime {
		return
	}
	s.forgetNeighbor()
	if s.State > Down {
		s.enter(Down, detectionTimeExpired)
	}
}

func (s *session) forgetNeighbor() {
	s.yours, s.RemoteState, s.remoteMultiplier, s.remote = 0, Down, 0, intervals{rx: time.Microsecond}
	s.derive()
}

// sendsPeriodically is false if the neighbor has asked for no packets (section 6.8.7).
func (s *session) sendsPeriodically() bool {
	return s.remote.rx != 0 && (s.polling || !s.remoteDemand || s.State != Up || s.RemoteState != Up)
}

func (s *session) afterSent(part float64) time.Time {
	return s.sent.Add(time.Duration(part * float64(s.TransmitInterval)))
}

// transmit returns a packet if one may be sent now. A periodic packet goes as early as jitter allows, so that
// all sessions come to send in the same wakeup. The next is due after the fraction jitter of the interval.
func (s *session) transmit(now time.Time, jitter float64) (c control, ok bool) {
	var flags uint8
	switch {
	case s.owesFinal:
		s.owesFinal, flags = false, flagFinal
	case s.stateChanged || s.sendsPeriodically() && !now.Before(s.afterSent(minJitter)):
		s.stateChanged, s.sent, s.jitter = false, now, jitter
		if s.polling {
			flags = flagPoll
		}
	default:
		return c, false
	}
	if c = s.control(flags); c.state == Down && !s.keptDown && now.Before(s.opensAt) {
		c.state, c.diagnostic = AdminDown, administrativelyDown
	}
	return c, true
}

func (s *session) control(flags uint8) control {
	return control{s.Diagnostic, s.State, flags, s.multiplier, s.mine, s.yours, s.advertised.tx, s.advertised.rx}
}

// wake returns when expire or transmit is next due, if that is before latest.
func (s *session) wake(latest time.Time) time.Time {
	if due := s.afterSent(s.jitter); s.sendsPeriodically() && due.Before(latest) {
		latest = due
	}
	if due := s.heard.Add(s.DetectionTime); s.yours != 0 && due.Before(latest) {
		latest = due
	}
	return latest
}
