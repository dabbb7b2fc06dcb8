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

// A Report is a session's Status, with what explains packets that the session did not accept.
type Report struct {
	Status
	Refused uint64
	// OnlyNodes is set while another program owns BFD's UDP port and no neighbor is heard.
	OnlyNodes bool
}

// Another BFD daemon, such as FRR's bfdd, may run a session between the same two addresses. A packet whose
// Your Discriminator is 0 could reach that session and take it down. So all of a node's discriminators have a
// prefix, by which nodes recognize each other. While a daemon runs on its machine, a node sends anyNode in
// place of 0, which daemons discard, and accepts packets only from nodes.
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
	// foreign is set if the last accepted packet came from another implementation. knowsNode is set once one
	// came from a node. Other implementations are then ignored, because a BFD daemon on the neighbor's machine
	// does not show that its node forwards.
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

// forgive does not count the time for which this node was stalled as any neighbor's silence. The same stall
// may have held up the neighbor, or the delivery of its packets.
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

// yieldToDaemon gives up the session with another implementation once a BFD daemon has started on this
// machine. Such a neighbor holds only one session with this machine, and the daemon should have it.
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

// end sends each neighbor the session's final state. AdminDown means that a kept datapath goes on forwarding.
// That datapath keeps up the sessions with other nodes, so those neighbors are sent nothing.
func (t *table) end(now time.Time, state State, why Diagnostic, send func(*entry, control)) {
	t.entries = slices.DeleteFunc(t.entries, func(e *entry) bool { return state == AdminDown && e.State == Up && isNode(e.yours) })
	for _, e := range t.entries {
		if e.opensAt = (time.Time{}); e.State != AdminDown {
			e.enter(state, why)
		}
	}
	t.advance(now, send)
}

// reports returns every session's Report, or nil if none has changed. news is set if more than a counter has
// changed.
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
