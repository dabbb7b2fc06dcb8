package bfd

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"
)

// A Neighbor is the far end of a session: a machine on a device's link.
type Neighbor struct {
	Ifindex int
	MAC     [6]byte
}

// A Path is how a session's packets are sent.
type Path struct {
	SourceMAC           [6]byte
	Source, Destination netip.Addr
}

// Settings are those of one session.
type Settings struct {
	Path
	Interval   time.Duration
	Multiplier uint8
	// Down keeps the session down, because this node cannot forward what comes by the link.
	Down bool
}

// A Report is a session's Status, and what became of the packets that did not reach it.
type Report struct {
	Status
	Refused uint64
	// OnlyNodes is set while another program owns BFD's UDP port and no neighbor is heard.
	OnlyNodes bool
}

// Another BFD daemon, such as FRR's bfdd, may run a session between the same two addresses. Only
// a packet that names no discriminator could reach the wrong one, where it would take it down.
// So a node's discriminators have a prefix by which nodes know each other. While a daemon shares
// its machine, a node names anyNode instead of none, which daemons discard, and hears only nodes.
const (
	anyNode    uint32 = 0x6d72 << suffixBits
	suffixBits        = 16
)

func isNode(discriminator uint32) bool { return discriminator>>suffixBits == anyNode>>suffixBits }

const (
	// daemonCheckInterval is how long an answer of hasDaemon holds.
	daemonCheckInterval = time.Second
	// adminDownTime is how long a session that is no longer wanted goes on saying so.
	adminDownTime = 3 * time.Second
	// longestSleep stands in for no timer at all.
	longestSleep = time.Hour
)

type entry struct {
	session
	neighbor Neighbor
	path     Path
	refused  uint64
	// foreign is set if the last packet taken was not a node's. Once one was, another daemon on the
	// neighbor's machine is no evidence that its node forwards, and knowsNode keeps that daemon out.
	foreign, knowsNode bool
	wantsDown          bool
	removeAt           time.Time // in AdminDown
	reported           Report
}

// A table is all of a node's sessions.
type table struct {
	entries         []*entry
	byDiscriminator map[uint32]*entry
	random          *rand.Rand
	// stalled keeps every session down, because the node does not forward.
	stalled bool
	// inherits is set if an earlier node's datapath may be keeping the neighbors' sessions up.
	inherits bool

	// hasDaemon reports whether another program on this machine owns BFD's UDP port.
	hasDaemon     func() bool
	daemon        bool
	daemonChecked time.Time
}

func newTable(random *rand.Rand, hasDaemon func() bool) *table {
	return &table{byDiscriminator: map[uint32]*entry{}, random: random, hasDaemon: hasDaemon}
}

// configure makes the sessions those that are wanted.
func (t *table) configure(now time.Time, wanted map[Neighbor]Settings) {
	existing := map[Neighbor]*entry{}
	for _, e := range t.entries {
		existing[e.neighbor] = e
		if _, stays := wanted[e.neighbor]; !stays && e.State != AdminDown {
			e.enter(AdminDown, administrativelyDown)
			e.Failed, e.removeAt = false, now.Add(adminDownTime)
		}
	}
	for neighbor, s := range wanted {
		e := existing[neighbor]
		if e == nil {
			e = &entry{neighbor: neighbor, session: newSession(t.newDiscriminator(), s.Interval, s.Multiplier)}
			t.entries, t.byDiscriminator[e.mine] = append(t.entries, e), e
			if t.inherits {
				e.opensAt = now.Add(adminDownTime)
			}
		}
		e.path, e.interval, e.multiplier, e.wantsDown = s.Path, s.Interval, s.Multiplier, s.Down
		if e.State == AdminDown {
			e.enter(Down, noDiagnostic)
		}
	}
}

func (t *table) newDiscriminator() uint32 {
	for {
		if d := anyNode | t.random.Uint32N(1<<suffixBits); d != anyNode && t.byDiscriminator[d] == nil {
			return d
		}
	}
}

func (t *table) besideDaemon(now time.Time) bool {
	if now.Sub(t.daemonChecked) >= daemonCheckInterval {
		t.daemon, t.daemonChecked = t.hasDaemon(), now
	}
	return t.daemon
}

// receive takes a frame for BFD's UDP port, and may overwrite it.
func (t *table) receive(now time.Time, ifindex int, frame []byte) {
	if len(frame) < udpAt+udpLen {
		return
	}
	c, valid := parseFrame(frame)
	e := t.byDiscriminator[c.yours]
	if e == nil || e.neighbor.Ifindex != ifindex {
		// Either address will do, since a neighbor may have several of each kind.
		mac, address := sourceOf(frame)
		i := slices.IndexFunc(t.entries, func(e *entry) bool {
			return e.State != AdminDown && e.neighbor.Ifindex == ifindex && (e.neighbor.MAC == mac || e.path.Destination == address)
		})
		if i < 0 {
			return
		}
		e, valid = t.entries[i], valid && c.state <= Down && (c.yours == 0 || c.yours == anyNode)
	}
	if !valid || !isNode(c.mine) && (e.knowsNode || t.besideDaemon(now)) {
		e.refused++
		return
	}
	if isNode(c.mine) && c.flags&flagIndependent != 0 {
		e.receiveReflection(now, c)
		return
	}
	e.foreign, e.knowsNode = !isNode(c.mine), isNode(c.mine)
	e.receive(now, c)
}

// forgive takes a time for which this node did not run out of each neighbor's silence. What
// stalled it may have stalled them too, or the delivery of their packets.
func (t *table) forgive(late time.Duration) {
	for _, e := range t.entries {
		e.heard = e.heard.Add(late)
	}
}

// advance runs the timers, and returns when they next need it. All frames that arrived before
// now must have been received.
func (t *table) advance(now time.Time, send func(*entry, control)) (wake time.Time) {
	wake = now.Add(longestSleep)
	jitter := minJitter + (1-minJitter)*t.random.Float64()
	for _, e := range t.entries {
		e.keepDown(e.wantsDown || t.stalled)
		if e.expire(now); e.foreign {
			t.yieldToDaemon(now, e)
		}
		for c, ok := e.transmit(now, jitter); ok; c, ok = e.transmit(now, jitter) {
			if c.yours == 0 && t.besideDaemon(now) {
				c.yours = anyNode
			}
			send(e, c)
		}
		wake = e.wake(wake)
	}
	t.entries = slices.DeleteFunc(t.entries, func(e *entry) bool {
		ended := e.State == AdminDown && now.After(e.removeAt)
		if ended {
			delete(t.byDiscriminator, e.mine)
		}
		return ended
	})
	return wake
}

// yieldToDaemon leaves a neighbor that is no node to a daemon that has started here. Such a
// neighbor holds just one session with this machine.
func (t *table) yieldToDaemon(now time.Time, e *entry) {
	if e.Failed && !e.reported.Failed {
		t.daemonChecked = time.Time{} // a daemon's first packet may be the cause
	}
	if !t.besideDaemon(now) {
		return
	}
	if e.forgetNeighbor(); e.State > Down {
		e.enter(Down, administrativelyDown)
	}
	e.foreign, e.Failed = false, false
}

// end tells each neighbor the state that its session ends in. AdminDown means that a kept datapath
// goes on. It answers for the sessions that are up with a node, so those neighbors are told nothing.
func (t *table) end(now time.Time, state State, why Diagnostic, send func(*entry, control)) {
	t.entries = slices.DeleteFunc(t.entries, func(e *entry) bool { return state == AdminDown && e.State == Up && isNode(e.yours) })
	for _, e := range t.entries {
		if e.opensAt = (time.Time{}); e.State != AdminDown {
			e.enter(state, why)
		}
	}
	t.advance(now, send)
}

// reports returns every session's Report, or nil if none has changed. News is more than a counter.
func (t *table) reports() (all map[Neighbor]Report, news bool) {
	changed := false
	for _, e := range t.entries {
		r := Report{e.Status, e.refused, t.daemon && e.yours == 0 && !e.Failed}
		changed = changed || r != e.reported
		news = news || r.Status != e.reported.Status || r.OnlyNodes != e.reported.OnlyNodes
		e.reported = r
	}
	if changed {
		all = map[Neighbor]Report{}
		for _, e := range t.entries {
			if e.State != AdminDown {
				all[e.neighbor] = e.reported
			}
		}
	}
	return all, news
}
