package peers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

const (
	// maxReadRate bounds the CPU that strangers can take. The socket drops the rest.
	maxReadRate = 20000
	// checkInterval is how soon the node repairs what others have undone, and tries again after an error.
	checkInterval = time.Second
	// A name is resolved again after resolveInterval while its peer answers, and after resolveRetry otherwise.
	resolveInterval, resolveRetry = 30 * time.Second, 2 * time.Second
	resolveTimeout                = 15 * time.Second
	maxAddresses                  = 8
)

// Options connect a Manager to its node.
type Options struct {
	// Keys returns the current ones.
	Keys func() []Key
	// KeepFor is how long the node's datapath outlives its process.
	KeepFor time.Duration
	// Changed tells that the Report is a new one. It must not block.
	Changed func()
	Logger  hclog.Logger
}

// A Report is the peers at one moment. It must not be changed.
type Report struct {
	// Peers ascend by name. Two names of one node have the same device.
	Peers []Peer
	// Reason says why there can be none.
	Reason string
}

// A Manager keeps a node's peers. One goroutine calls Configure and Close, and any may call the others.
type Manager struct {
	Options
	config  config.Peering
	running atomic.Pointer[service]
	report  atomic.Pointer[Report]
}

// NewManager returns a Manager that touches nothing until it is configured.
func NewManager(o Options) *Manager {
	m := &Manager{Options: o}
	m.report.Store(new(Report))
	return m
}

// Configure returns once the Report has the devices that an earlier process left. After an error, which the
// Report has too, calling it again tries again.
func (m *Manager) Configure(c config.Peering) (err error) {
	c.Port = cmp.Or(c.Port, config.DefaultPeerPort)
	if !c.Enabled() || c.Port != m.config.Port {
		m.Close(false)
	}
	s, was := m.running.Load(), m.config
	switch m.config = c; {
	case !c.Enabled():
		m.publish(new(Report))
	case s == nil:
		if s, err = m.start(c); err != nil {
			err = fmt.Errorf("cannot use UDP port %d for peers: %w", c.Port, err)
			r := &Report{Reason: err.Error()}
			for _, name := range c.Peers {
				r.Peers = append(r.Peers, Peer{Name: name, Reason: r.Reason})
			}
			m.publish(r)
		}
		m.running.Store(s)
	case c.Accept != was.Accept || !slices.Equal(c.Peers, was.Peers):
		s.configure(c)
	}
	return err
}

// Report returns the same pointer until something changes.
func (m *Manager) Report() *Report { return m.report.Load() }

// Drops returns the counters, which start at zero when the port changes. That of foreign data is up to a second old.
func (m *Manager) Drops() Drops {
	s := m.running.Load()
	if s == nil {
		return Drops{}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.table.drops
}

// Close leaves the tunnels in the kernel if forwarding goes on. Otherwise it removes them, and tells the peers.
func (m *Manager) Close(forwardingGoesOn bool) {
	s := m.running.Swap(nil)
	if s == nil {
		return
	}
	s.mu.Lock()
	if s.stop(); !forwardingGoesOn {
		s.table.leave(time.Now())
	}
	_, _ = s.socket.Close(), s.otherSocket.Close()
	s.mu.Unlock()
	s.tasks.Wait()
	if !forwardingGoesOn {
		if err := s.kernel.remove(); err != nil {
			m.Logger.Warn("leaving a tunnel behind", "error", err)
		}
	}
	s.kernel.close()
}

func (m *Manager) publish(r *Report) {
	old := m.Report()
	if r.Reason == old.Reason && slices.Equal(r.Peers, old.Peers) {
		return
	}
	if r.Reason != "" && r.Reason != old.Reason {
		m.Logger.Error("no peer can have a link; trying again", "cause", r.Reason)
	}
	for _, p := range r.Peers {
		if slices.Contains(old.Peers, p) {
			continue
		} else if p.Reason == "" {
			m.Logger.Info("a peer is up", "peer", p.Name, "address", p.Remote, "interface", p.Device, "path-mtu", p.PathMTU, "spreads-flows", p.Spreads)
		} else {
			m.Logger.Info("waiting for a peer", "peer", p.Name, "reason", p.Reason)
		}
	}
	m.report.Store(r)
	m.Changed()
}

// A service runs the protocol on one port.
type service struct {
	*Manager
	socket, otherSocket socket
	ctx                 context.Context
	stop                context.CancelFunc
	tasks               sync.WaitGroup
	wake                chan struct{}
	// kernel belongs to the goroutine of tend. Its calls are slow, and so are made without the lock.
	kernel *kernel

	mu        sync.Mutex
	table     *table
	resolvers map[string]context.CancelFunc
}

func (m *Manager) start(c config.Peering) (_ *service, err error) {
	if len(m.Keys()) == 0 {
		return nil, errors.New("the node has no key: start it with --key-file")
	}
	s := &service{Manager: m, wake: make(chan struct{}, 1), resolvers: map[string]context.CancelFunc{}}
	if s.kernel, err = openKernel(c.Port); err != nil {
		return nil, err
	}
	if s.socket, err = listen(c.Port); err == nil {
		if s.otherSocket, err = listen(0); err != nil {
			_ = s.socket.Close()
		}
	}
	if err != nil {
		s.kernel.close()
		return nil, err
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.table = newTable(time.Now(), func(d datagram) {
		if d.fromOtherPort {
			s.otherSocket.send(d)
		} else {
			s.socket.send(d)
		}
	})
	s.table.keys, s.table.keepFor, s.table.otherPort = m.Keys(), m.KeepFor, s.otherSocket.port()
	for _, d := range s.kernel.devices {
		s.table.inherit(time.Now(), d.owner, d.Tunnel)
	}
	s.configure(c)
	s.apply()
	s.tasks.Go(s.read)
	s.tasks.Go(s.tick)
	s.tasks.Go(s.tend)
	return s, nil
}

// step runs f with the table locked, and wakes tend.
func (s *service) step(f func(now time.Time)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f(time.Now())
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *service) configure(c config.Peering) {
	s.step(func(time.Time) {
		s.table.configure(c.Accept, c.Peers)
		for name, stop := range s.resolvers {
			if !slices.Contains(c.Peers, name) {
				stop()
				delete(s.resolvers, name)
			}
		}
		for _, name := range c.Peers {
			if s.resolvers[name] == nil {
				ctx, stop := context.WithCancel(s.ctx)
				s.resolvers[name] = stop
				s.tasks.Go(func() { s.resolve(ctx, name) })
			}
		}
	})
}

func (s *service) read() {
	limit, buffer := rate.NewLimiter(maxReadRate, maxReadRate/10), make([]byte, maxPathMTU)
	for limit.Wait(s.ctx) == nil {
		if path, data, err := s.socket.receive(buffer); err == nil {
			s.step(func(now time.Time) {
				if config.CheckPeerAddress(path.Remote.Addr()) != nil || path.Local.IsMulticast() {
					s.table.drops.Malformed++
				} else {
					s.table.receive(now, path, data)
				}
			})
		}
	}
}

func sleep(ctx context.Context, d time.Duration) (goesOn bool) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

func (s *service) tick() {
	for goesOn := true; goesOn; goesOn = sleep(s.ctx, tickInterval) {
		s.step(func(now time.Time) {
			s.table.keys = s.Keys()
			s.table.tick(now)
		})
	}
}

// tend keeps the kernel and the Report in step with the table. It rests after each pass, so that a flood of
// datagrams causes only a few passes.
func (s *service) tend() {
	const rest = 20 * time.Millisecond
	var checkAt time.Time
	for failed := false; sleep(s.ctx, rest); {
		select {
		case <-s.ctx.Done():
			return
		case <-s.wake:
		}
		if now := time.Now(); now.After(checkAt) {
			s.kernel.check()
			checkAt, failed = now.Add(checkInterval), false
		}
		if !failed {
			failed = !s.apply()
		}
	}
}

func (s *service) apply() (succeeded bool) {
	s.mu.Lock()
	id, tunnels, r := s.table.id, s.table.tunnels(), &Report{Peers: s.table.peers(time.Now())}
	s.table.drops.ForeignData = s.kernel.filter.earlier + s.kernel.filter.current
	s.mu.Unlock()
	failed, err := s.kernel.apply(id, tunnels)
	if succeeded = err == nil; err != nil {
		r.Reason = err.Error()
	}
	for i := range r.Peers {
		p := &r.Peers[i]
		if d := s.kernel.devices[p.peer]; d != nil && p.PathMTU != 0 {
			p.Device = d.name
		}
		if err := cmp.Or(err, failed[p.peer]); err != nil {
			p.Reason, succeeded = err.Error(), false
		}
	}
	s.publish(r)
	return succeeded
}

// resolve follows a peer's name until ctx ends.
func (s *service) resolve(ctx context.Context, name string) {
	var resolvedAt time.Time
	for goesOn := true; goesOn; goesOn = sleep(ctx, resolveRetry) {
		s.mu.Lock()
		to := s.table.targets[name]
		isServed := to != nil && to.isServed(time.Now())
		s.mu.Unlock()
		if isServed && time.Since(resolvedAt) < resolveInterval {
			continue
		}
		addresses, err := lookUp(ctx, name)
		resolvedAt = time.Now()
		s.step(func(now time.Time) {
			s.table.resolved(name, addresses, err)
			s.table.dial(now)
		})
	}
}

func lookUp(ctx context.Context, name string) (addresses []netip.AddrPort, err error) {
	host, port, err := config.SplitPeer(name)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, resolveTimeout)
	defer cancel()
	found, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if failure, is := errors.AsType[*net.DNSError](err); is && failure.IsNotFound {
		return nil, errors.New("its name has no address")
	} else if err != nil { // err is left out, as its text has a port that differs each time
		return nil, errors.New("its name cannot be resolved: no name server answers")
	}
	for _, a := range found {
		if err = config.CheckPeerAddress(a); err == nil {
			addresses = append(addresses, netip.AddrPortFrom(a.Unmap(), port))
		}
	}
	if len(addresses) == 0 {
		return nil, fmt.Errorf("its name stands for %v: %w", found, err)
	}
	slices.SortFunc(addresses, netip.AddrPort.Compare)
	return addresses[:min(len(addresses), maxAddresses)], nil
}
