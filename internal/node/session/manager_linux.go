package session

import (
	"context"
	"crypto/sha256"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"
	"google.golang.org/grpc"
)

const (
	heartbeatInterval = time.Second
	silenceTime       = 3300 * time.Millisecond
	retryInterval     = time.Second           // of hellos, calls and sockets, while a session is missing
	discoverInterval  = 3 * time.Second       // of hellos otherwise
	answerTime        = 20 * time.Millisecond // for a hello to be answered, before the kernel's route is tried
	connectTime       = 2 * time.Second
	handshakeTime     = 5 * time.Second
	goodbyeTime       = 500 * time.Millisecond
	sightingTime      = 10 * time.Second
	forgetTime        = 2 * time.Minute
	keyGrace          = 5 * time.Minute
)

// A Manager keeps a node's sessions. Its methods may be called from any goroutine.
type Manager struct {
	options  Options
	log      hclog.Logger
	instance uint64
	server   *grpc.Server
	ctx      context.Context // ends every connection
	cancel   context.CancelFunc
	streams  sync.WaitGroup
	// Tests change these.
	inNamespace func(func() error) error
	keyGrace    time.Duration

	keys    atomic.Pointer[keyring]
	wanted  atomic.Pointer[Settings]
	reports atomic.Pointer[Reports]
	changes chan struct{} // of keys or wanted
	events  chan func()
	stopped chan struct{} // closed when the loop has ended

	// The loop owns the rest.
	now, nextWake time.Time
	heartbeatAt   time.Time
	closing       bool
	settings      Settings
	announcedKeys *keyring
	devices       map[int]*device
	sessions      map[Neighbor]*session
	lastStreams   map[Neighbor]chan struct{} // each channel is closed after the neighbor's latest Stream
	warnings      rate.Sometimes
}

// New reads the key file. It opens no socket until Configure is called.
func New(o Options) (*Manager, error) {
	if o.Logger == nil {
		o.Logger = hclog.NewNullLogger()
	}
	if o.Changed == nil {
		o.Changed = func() {}
	}
	m := &Manager{
		options: o, log: o.Logger, instance: rand.Uint64(), inNamespace: func(f func() error) error { return f() }, keyGrace: keyGrace,
		changes: make(chan struct{}, 1), events: make(chan func()), stopped: make(chan struct{}),
		devices: map[int]*device{}, sessions: map[Neighbor]*session{}, lastStreams: map[Neighbor]chan struct{}{},
		warnings: rate.Sometimes{First: 3, Interval: time.Minute},
	}
	m.keys.Store(new(keyring))
	m.wanted.Store(new(Settings))
	m.reports.Store(new(Reports))
	if err := m.Reload(); err != nil {
		return nil, err
	}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.server = newServer(m)
	go m.run()
	return m, nil
}

// HasKey reports whether sessions are authenticated.
func (m *Manager) HasKey() bool { return m.options.KeyFile != "" }

func (m *Manager) keyring() keyring { return *m.keys.Load() }

// PeerKeys returns the keys for package peers: one derived from each key in the key file.
func (m *Manager) PeerKeys() (keys [][sha256.Size]byte) {
	for _, k := range m.keyring() {
		keys = append(keys, k.forPeers)
	}
	return keys
}

// Reload reads the key file again. After an error, the old keys stay.
func (m *Manager) Reload() error {
	if !m.HasKey() {
		return nil
	}
	ring, err := readKeys(m.options.KeyFile)
	if err != nil {
		return err
	}
	if info, err := os.Stat(m.options.KeyFile); err == nil && info.Mode().Perm()&0o004 != 0 {
		m.log.Warn("every user may read the key file; restrict it with chmod 600", "file", m.options.KeyFile)
	}
	m.keys.Store(&ring)
	signal(m.changes)
	return nil
}

// Configure says which sessions are wanted. It does not wait, and what fails shows in the Reports and is tried again.
func (m *Manager) Configure(s Settings) {
	old := m.wanted.Load()
	if s.Address == old.Address && s.Name == old.Name && slices.Equal(s.Devices, old.Devices) && slices.Equal(s.Neighbors, old.Neighbors) && slices.Equal(s.Discover, old.Discover) {
		return
	}
	m.wanted.Store(&Settings{s.Address, s.Name, slices.Clone(s.Devices), slices.Clone(s.Neighbors), slices.Clone(s.Discover)})
	signal(m.changes)
}

// Reports returns the same pointer until something changes.
func (m *Manager) Reports() *Reports { return m.reports.Load() }

// Close ends all sessions, and waits until their Streams are closed. If forwarding goes on,
// neighbors take this node to be Restarting for Options.KeepFor.
func (m *Manager) Close(forwardingGoesOn bool) {
	var links []*link
	m.do(func() {
		m.closing = true
		for _, s := range m.sessions {
			if s.link != nil {
				s.link.end(!forwardingGoesOn)
				links = append(links, s.link)
			}
		}
		for _, d := range m.devices {
			d.close()
		}
	})
	if !forwardingGoesOn {
		ctx, cancel := context.WithTimeout(m.ctx, goodbyeTime)
		defer cancel()
		for _, l := range links {
			select {
			case <-l.finished:
			case <-ctx.Done():
			}
		}
	}
	m.cancel()
	m.server.Stop()
	m.streams.Wait()
}

// do runs f in the loop and waits for it, unless the Manager is closed.
func (m *Manager) do(f func()) {
	done := make(chan struct{})
	select {
	case m.events <- func() { f(); close(done) }:
		<-done
	case <-m.stopped:
	}
}

// run is the loop. It has one timer, for the earliest time that anything is waiting for.
func (m *Manager) run() {
	defer close(m.stopped)
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	for {
		event := func() {}
		select {
		case event = <-m.events:
		case <-m.changes:
			event = m.apply
		case <-timer.C:
		}
		m.now = time.Now()
		m.excuseLateness()
		m.nextWake = m.now.Add(time.Hour)
		if event(); m.closing {
			return
		}
		m.tend()
		m.publish()
		timer.Reset(time.Until(m.nextWake))
	}
}

// excuseLateness moves each session's last-heard time forward after a stall of this process, so that the stall
// does not count as the neighbor's silence.
func (m *Manager) excuseLateness() {
	late := m.now.Sub(m.nextWake)
	if late < answerTime {
		return
	}
	for _, s := range m.sessions {
		if s.link != nil {
			heard := s.link.heard.Load()
			s.link.heard.CompareAndSwap(heard, new(minTime(heard.Add(late+answerTime), m.now)))
		}
	}
}

// due reports whether a time has come. If not, the loop will wake for it.
func (m *Manager) due(t time.Time) bool {
	if t.After(m.now) {
		m.wakeAt(t)
		return false
	}
	return true
}

func (m *Manager) wakeAt(t time.Time) { m.nextWake = minTime(m.nextWake, t) }

func (m *Manager) tend() {
	beat := !m.heartbeatAt.After(m.now)
	if beat {
		m.heartbeatAt = m.now.Add(heartbeatInterval)
	}
	missing := map[int]bool{}
	for _, d := range m.devices {
		if d.udp == nil && m.due(d.openAt) {
			m.openDevice(d)
		}
	}
	for _, s := range m.sessions {
		if m.tendSession(s); s.link == nil {
			missing[s.Ifindex] = missing[s.Ifindex] || s.configured
			continue
		}
		if m.wakeAt(m.heartbeatAt); beat {
			s.link.heartbeat()
		}
	}
	for _, d := range m.devices {
		m.tendDevice(d, missing[d.Index])
	}
}
