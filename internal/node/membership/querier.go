// Package membership learns which multicast groups the hosts on one interface
// want. It is the router side of IGMPv3 (RFC 9776) and MLDv2 (RFC 9777), and
// serves the hosts of their older versions too.
//
// For each of IPv4 and IPv6, one host may hold only a share of the interface's groups and
// sources. Static joins are outside these limits. Link-local groups are not tracked.
//
// An Advertiser runs Multicast Router Discovery (RFC 4286), without which a snooping
// switch sends reports and streams only toward the querier.
//
// A Querier owns the socket and the clock. The types link, router and group implement
// the protocol without either. Comments cite RFC 3376, the earlier edition of IGMPv3.
package membership

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

const (
	// backlog is how many frames may wait between the socket and the protocol.
	backlog = 256
	// maxFrame is the largest frame of the largest MTU.
	maxFrame = ethernetLen + 1<<16
)

// Settings are what a Querier needs of an interface's configuration.
type Settings struct {
	config.Membership
	// Boundary says what hosts may join. It does not hold for static joins.
	Boundary config.Limit
}

// A Device is the present state of an interface.
type Device struct {
	Index int
	MAC   net.HardwareAddr
	MTU   int
	Up    bool
	// Port changes when a bond moves to another cable, whose switch may know nothing of this router.
	Port int
	// Without an IPv4 address, IGMP queries from 0.0.0.0 and yields to any
	// querier that has one. Without a link-local address, MLD only listens, except on a layer-3 device.
	IPv4, LinkLocal netip.Addr
}

// Events are callbacks, made one at a time from the querier's goroutine with no lock
// held. They may call Status and Groups, but not Update or Close, which like Start
// wait for callbacks to return. Either may be nil.
type Events struct {
	// Filter is called when a group's filter changes.
	Filter func(group netip.Addr, f Filter)
	// Status is called when the IGMP or MLD querier role changes after Start has returned.
	Status func()
}

// Status is a Querier's roles and counters.
type Status struct {
	IGMPQuerier, MLDQuerier bool
	// RefusedReports counts messages refused in whole or in part: malformed,
	// beyond a limit, or lost to a full receive ring.
	RefusedReports uint64
	// BoundaryJoins counts the groups and sources in reports that the boundary refused.
	BoundaryJoins uint64
}

// A Querier runs IGMP and MLD on one device. It is safe for concurrent use.
type Querier struct {
	socket *socket
	events Events
	log    hclog.Logger

	frames    chan []byte
	updates   chan update
	requeries chan struct{}
	closing   chan struct{}
	close     sync.Once
	running   sync.WaitGroup

	// Each kind of warning has its own limit, so that one cannot hide another.
	warnReceive, warnSend rate.Sometimes

	mu   sync.Mutex
	link *link
}

type update struct {
	cfg   Settings
	dev   Device
	first bool
	// restored, if not nil, makes this update restore saved groups, and leave the settings alone.
	restored map[netip.Addr]Filter
	done     chan struct{}
}

// Start runs a querier until Close. It needs CAP_NET_RAW in the device's network
// namespace, which must be the calling thread's. The events of static joins have
// been delivered when it returns.
func Start(cfg Settings, dev Device, ev Events, log hclog.Logger) (*Querier, error) {
	if dev.Index <= 0 || len(dev.MAC) != macLen {
		return nil, fmt.Errorf("group membership: device %d is not an Ethernet interface", dev.Index)
	}
	s, err := openSocket(dev.Index)
	if err != nil {
		return nil, fmt.Errorf("group membership on device %d: %w", dev.Index, err)
	}
	q := &Querier{
		socket:      s,
		events:      ev,
		log:         log,
		frames:      make(chan []byte, backlog),
		updates:     make(chan update),
		requeries:   make(chan struct{}, 1),
		closing:     make(chan struct{}),
		warnReceive: rate.Sometimes{Interval: time.Minute},
		warnSend:    rate.Sometimes{Interval: time.Minute},
		link:        newLink(),
	}
	q.running.Go(q.run)
	q.submit(update{cfg: cfg, dev: dev, first: true})
	q.running.Go(q.read)
	return q, nil
}

// Update takes new settings and a new state of the same device, and keeps the
// learned groups. It queries at once if the device came up, or if its address, the
// intervals or the boundary changed. The events of static joins have been delivered when it
// returns. After Close it does nothing.
func (q *Querier) Update(cfg Settings, dev Device) {
	q.submit(update{cfg: cfg, dev: dev})
}

// Requery asks all hosts for their groups within a second, as after a time in which their reports
// may not have arrived. It does not wait.
func (q *Querier) Requery() {
	select {
	case q.requeries <- struct{}{}:
	default:
	}
}

// Status returns the present roles and counters.
func (q *Querier) Status() Status {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.link.refused += q.socket.overflows()
	return q.link.status()
}

// Groups returns the filter of each group that a host or a static join wants.
func (q *Querier) Groups() map[netip.Addr]Filter {
	q.mu.Lock()
	defer q.mu.Unlock()
	return maps.Clone(q.link.filters)
}

// Group returns one group's filter, and whether anything of it is wanted.
func (q *Querier) Group(group netip.Addr) (Filter, bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	f, ok := q.link.filters[group]
	return f, ok
}

// Close stops the querier. It withdraws no group, and no event follows its return.
func (q *Querier) Close() {
	q.close.Do(func() {
		close(q.closing)
		q.socket.close()
		q.running.Wait()
	})
}

// submit passes an update to run, and waits until it has taken effect.
func (q *Querier) submit(u update) {
	u.done = make(chan struct{})
	select {
	case q.updates <- u:
		<-u.done
	case <-q.closing:
	}
}

// read passes the socket's frames to run.
func (q *Querier) read() {
	for {
		frame, err := q.socket.read()
		if err == nil {
			select {
			case q.frames <- frame:
				continue
			case <-q.closing:
				return
			}
		}
		select {
		case <-time.After(time.Second):
			q.log.Warn("cannot receive IGMP and MLD", "error", err)
		case <-q.closing:
			return
		}
	}
}

// run sleeps until there is a frame, an update or a deadline.
func (q *Querier) run() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		var frame []byte
		var u *update
		select {
		case frame = <-q.frames:
		case next := <-q.updates:
			u = &next
		case <-q.requeries:
			q.mu.Lock()
			q.link.requery(time.Now())
			q.mu.Unlock()
		case <-timer.C:
		case <-q.closing:
			return
		}
		out := q.step(frame, u)
		q.send(out.frames)
		q.notify(out)
		if u != nil {
			close(u.done)
		}
		if out.wake.IsZero() {
			timer.Stop()
		} else {
			timer.Reset(time.Until(out.wake))
		}
	}
}

// step feeds the link an update and frames, then runs its timers. Queued frames go
// first, so that no group expires while its report is waiting.
func (q *Querier) step(frame []byte, u *update) output {
	q.mu.Lock()
	defer q.mu.Unlock()
	now := time.Now()
	if u != nil && u.restored != nil {
		q.link.restore(now, u.restored)
	} else if u != nil {
		q.link.configure(now, u.cfg, u.dev)
	}
	if frame != nil {
		q.link.receive(now, frame)
	}
	for range len(q.frames) {
		q.link.receive(now, <-q.frames)
	}
	out := q.link.advance(now)
	if u != nil && u.first {
		out.roleChanged = false // the caller has no Querier to ask yet
	}
	return out
}

func (q *Querier) send(frames [][]byte) {
	for _, frame := range frames {
		if err := q.socket.write(frame); err != nil {
			q.warnSend.Do(func() { q.log.Warn("cannot send a membership query", "error", err) })
		}
	}
}

func (q *Querier) notify(out output) {
	if out.problem != nil {
		q.warnReceive.Do(func() { q.log.Warn("group membership", "error", out.problem) })
	}
	if q.events.Filter != nil {
		for _, c := range out.changes {
			q.events.Filter(c.group, c.filter)
		}
	}
	if q.events.Status != nil && out.roleChanged {
		q.events.Status()
	}
}
