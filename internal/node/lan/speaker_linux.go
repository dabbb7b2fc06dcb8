package lan

import (
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// maxFrame has room for a hello with the most claims that its count field allows.
const maxFrame = 16 << 10

// Options connect a Speaker to its node. The functions are called from the Speaker's
// goroutines, must not block, and must not call the Speaker.
type Options struct {
	Datapath Datapath
	// Reach describes this node's tree for a flow.
	Reach func(fib.Flow) Reach
	// Changed tells that Status or Flows may differ.
	Changed func()
	// MetPeer is called when a peer comes up. That may mean that this router was cut off from the LAN.
	MetPeer func()
	Logger  hclog.Logger
}

// A Speaker runs the protocol on one device. It is safe for concurrent use.
type Speaker struct {
	Options
	socket  *os.File
	ifindex int
	// heard has the hellos that wait for the next step, and hasHeard yields when there may be some.
	heard    chan heardHello
	hasHeard chan struct{}
	closing  chan struct{}
	running  sync.WaitGroup
	// Each kind of warning has its own limit, so that one cannot hide another.
	warnReceive, warnSend rate.Sometimes

	mu       sync.Mutex
	election *election
	timer    *time.Timer
	refused  uint64
	// due is when the next step should run. missed is the total time by which steps have run late. The
	// election's clock is set back by that, so that a stall of this router does not make its peers look
	// silent.
	due    time.Time
	missed time.Duration

	away      atomic.Pointer[awayHello]
	awayTimer *time.Timer
}

// An awayHello is what a Speaker sends while its steps are late.
type awayHello struct {
	from         netdev.MAC
	destinations []netdev.MAC
	until        time.Time
}

const (
	// usualLateness is how late a step may be without counting as a stall.
	usualLateness = 10 * time.Millisecond
	// maxAway is how long away hellos go on. After that, peers may replace a router that is stuck.
	maxAway = 10 * time.Second
)

// maxWaitingHellos holds all the claims of a few peers. Further ones wait in the socket.
const maxWaitingHellos = 1024

type heardHello struct {
	*hello
	err error
}

// Start runs a Speaker until Close. It needs CAP_NET_RAW.
func Start(d Device, o Options) (*Speaker, error) {
	socket, err := openSocket(d.Index)
	if err != nil {
		return nil, err
	}
	s := &Speaker{
		Options: o, socket: socket, ifindex: d.Index, closing: make(chan struct{}), timer: time.NewTimer(helloInterval),
		heard: make(chan heardHello, maxWaitingHellos), hasHeard: make(chan struct{}, 1),
		warnReceive: rate.Sometimes{Interval: time.Minute}, warnSend: rate.Sometimes{Interval: time.Minute},
		election: newElection(o.Datapath, o.Reach, rand.Uint32()),
	}
	s.awayTimer = time.AfterFunc(math.MaxInt64, s.sendAwayHello)
	s.Update(d)
	s.running.Go(s.receive)
	s.running.Go(s.keepTime)
	return s, nil
}

// Update takes a new state of the same device.
func (s *Speaker) Update(d Device) {
	s.step(func(now time.Time) { s.election.setDevice(now, d) })
}

// AwaitDiscovery returns once a device that has just come up is forwarding.
func (s *Speaker) AwaitDiscovery() {
	s.mu.Lock()
	phase, ends := s.election.phase, s.election.discoveryEnds.Add(s.missed)
	s.mu.Unlock()
	if phase == discovering {
		time.Sleep(time.Until(ends))
		s.step(nil)
	}
}

// step applies change, if it is not nil, processes waiting hellos and due timers, and sends the resulting
// hellos.
func (s *Speaker) step(change func(now time.Time)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed() {
		return
	}
	if late := time.Since(s.due); !s.due.IsZero() && late > usualLateness {
		s.missed += late
	}
	now, lastHello := time.Now().Add(-s.missed), s.election.lastHello
	if change != nil {
		change(now)
	}
	// Process every waiting hello before the timers. With thousands of flows a step is slow, and a claim must
	// not expire while its renewal is in the queue.
	for range len(s.heard) {
		s.hear(now, <-s.heard)
	}
	for _, h := range s.election.advance(now) {
		s.send(h)
	}
	s.Datapath.Flush()
	if s.election.lastHello != lastHello || s.election.phase == deviceDown {
		s.renewAwayHello()
	}
	if s.due = s.election.wake(); !s.due.IsZero() {
		if s.due.Before(now) {
			s.due = now
		}
		s.due = s.due.Add(s.missed)
		s.timer.Reset(time.Until(s.due))
	}
	if s.election.metPeer {
		s.election.metPeer = false
		s.MetPeer()
	}
	if s.election.changed {
		s.election.changed = false
		s.Changed()
	}
}

// renewAwayHello arms the timer that sends away hellos if the next ordinary one is late, as with thousands of
// flows on a busy machine. The datapath still forwards then, so a peer that took over would duplicate every
// flow.
func (s *Speaker) renewAwayHello() {
	if len(s.election.peers) == 0 || s.election.phase == deviceDown {
		s.away.Store(nil)
		return
	}
	s.away.Store(&awayHello{s.election.self, s.election.destinations(), time.Now().Add(maxAway)})
	s.awayTimer.Reset(helloInterval * 3 / 2)
}

// sendAwayHello takes no lock.
func (s *Speaker) sendAwayHello() {
	if e := s.away.Load(); e != nil && time.Now().Before(e.until) && !s.closed() {
		s.sendTo(e.destinations, &hello{from: e.from, flags: flagAway})
		s.awayTimer.Reset(helloInterval)
	}
}

func (s *Speaker) hear(now time.Time, h heardHello) {
	if h.err == nil {
		h.err = s.election.hear(now, h.hello)
	}
	if h.err != nil {
		s.refused++
		s.warnReceive.Do(func() { s.Logger.Warn("refusing a hello", "cause", h.err) })
	}
}

func (s *Speaker) closed() bool {
	select {
	case <-s.closing:
		return true
	default:
		return false
	}
}

func (s *Speaker) send(h *hello) {
	s.sendTo(s.election.destinations(), h)
}

func (s *Speaker) sendTo(destinations []netdev.MAC, h *hello) {
	h.flags |= flagHearsBroadcast
	for _, to := range destinations {
		if err := send(s.socket, s.ifindex, h.marshal(to)); err != nil {
			s.warnSend.Do(func() { s.Logger.Warn("cannot send a hello", "error", err) })
		}
	}
}

func (s *Speaker) keepTime() {
	for {
		select {
		case <-s.timer.C:
		case <-s.hasHeard:
		case <-s.Datapath.HasNewFlows():
		case <-s.closing:
			return
		}
		s.step(nil)
	}
}

func (s *Speaker) receive() {
	frame := make([]byte, maxFrame)
	for !s.closed() {
		n, err := s.socket.Read(frame)
		if err != nil {
			continue // a packet socket fails once when its device goes down, and for good once closed
		}
		h, err := parseHello(frame[:n])
		if errors.Is(err, errForeign) {
			continue
		}
		select {
		case s.heard <- heardHello{h, err}:
		case <-s.closing:
		}
		select {
		case s.hasHeard <- struct{}{}:
		default:
		}
	}
}

// Status returns the peers and the counters.
func (s *Speaker) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	status := Status{RefusedHellos: s.refused}
	for mac, p := range s.election.peers {
		status.Peers = append(status.Peers, PeerStatus{mac, p.address, p.up})
	}
	return status
}

// Flows returns the flows that have lately had packets. A router that is alone has none.
func (s *Speaker) Flows() []FlowStatus {
	s.mu.Lock()
	defer s.mu.Unlock()
	var flows []FlowStatus
	for key, f := range s.election.flows {
		flows = append(flows, FlowStatus{key, f.role, f.forwarder})
	}
	return flows
}

// Close stops the Speaker, and tells the peers to take over at once. Stop forwarding first.
func (s *Speaker) Close() { s.stop(true) }

// CloseSilently stops the Speaker of a datapath that goes on forwarding.
func (s *Speaker) CloseSilently() { s.stop(false) }

func (s *Speaker) stop(leaving bool) {
	s.mu.Lock()
	close(s.closing)
	s.timer.Stop()
	s.awayTimer.Stop()
	if leaving {
		s.send(&hello{from: s.election.self, flags: flagLeaving})
	}
	s.mu.Unlock()
	_ = s.socket.Close()
	s.running.Wait()
}
