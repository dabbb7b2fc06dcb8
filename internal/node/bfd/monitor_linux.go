package bfd

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/thread"
)

const (
	// If the next timer is due within shortSleep, the thread does not wake for arriving frames, and reads them
	// at the timer. A wakeup costs far more than a frame, so fast sessions wake only once in each interval.
	shortSleep = 10 * time.Millisecond
	// usualLateness is how late a timer may be without counting as a stall.
	usualLateness = time.Millisecond
	// lastPackets is how often the last packet of a session is sent, in case one is lost.
	lastPackets = 3
)

// A Monitor runs a node's sessions on one thread, which takes none of the node's locks. It uses
// no resources until it has a session. Only Reports may be called concurrently.
type Monitor struct {
	changed   func()
	isStalled func() bool
	socket    *socket
	standby   *standby
	wakeup    int // an eventfd
	running   sync.WaitGroup
	last      map[Neighbor]Settings
	inherits  bool

	wanted  atomic.Pointer[map[Neighbor]Settings] // until the thread takes it
	ending  atomic.Pointer[Status]
	reports atomic.Pointer[map[Neighbor]Report]
}

// NewMonitor returns a Monitor without sessions. It calls changed when a Status changes, and keeps all
// sessions down while isStalled says that the node does not forward. Neither may block.
func NewMonitor(changed func(), isStalled func() bool) *Monitor {
	m := &Monitor{changed: changed, isStalled: isStalled}
	m.reports.Store(new(map[Neighbor]Report))
	return m
}

// Inherit says that an earlier node has left a datapath, which keeps the neighbors' sessions up. Each
// session then opens with AdminDown, since Down would tell of a failure. Call it before Configure.
func (m *Monitor) Inherit() { m.inherits = true }

// Configure starts, changes and ends sessions, so that just these run. It keeps the map, and needs CAP_NET_RAW.
func (m *Monitor) Configure(wanted map[Neighbor]Settings) error {
	if maps.Equal(wanted, m.last) {
		return nil
	}
	if m.socket == nil {
		if err := m.start(); err != nil {
			return err
		}
	}
	var devices []int
	for neighbor := range wanted {
		devices = append(devices, neighbor.Ifindex)
	}
	slices.Sort(devices)
	if err := m.socket.listenOn(slices.Compact(devices)); err != nil {
		return fmt.Errorf("listen for BFD: %w", err)
	}
	m.last = wanted
	m.wanted.Store(&wanted)
	m.wake()
	return nil
}

// Reports returns each session's latest Report. The caller must not change the map.
func (m *Monitor) Reports() map[Neighbor]Report { return *m.reports.Load() }

// Close ends the sessions. If forwarding goes on, the neighbors keep their links up: the datapath answers
// nodes, and others are told AdminDown. Otherwise all are told Down, and take their links down at once.
func (m *Monitor) Close(forwardingGoesOn bool) {
	if m.socket == nil {
		return
	}
	last := Status{State: Down, Diagnostic: pathDown}
	if forwardingGoesOn {
		last = Status{State: AdminDown, Diagnostic: administrativelyDown}
	}
	m.ending.Store(&last)
	m.wake()
	m.running.Wait()
	_, _, _ = unix.Close(m.wakeup), unix.Close(m.standby.timer), unix.Close(m.socket.fd)
}

func (m *Monitor) start() (err error) {
	if m.wakeup, err = unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC); err != nil {
		return fmt.Errorf("start BFD: %w", err)
	}
	timer, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC)
	if err != nil {
		_ = unix.Close(m.wakeup)
		return fmt.Errorf("start BFD: %w", err)
	}
	if m.socket, err = openSocket(); err != nil {
		_, _ = unix.Close(m.wakeup), unix.Close(timer)
		return err
	}
	m.standby = &standby{socket: m.socket.fd, timer: timer}
	m.running.Go(func() { thread.Run(m.standby.run) })
	m.running.Go(func() { thread.Run(m.run) })
	return nil
}

func (m *Monitor) wake() { _, _ = unix.Write(m.wakeup, binary.NativeEndian.AppendUint64(nil, 1)) }

func (m *Monitor) run() {
	t := newTable(rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())), hasDaemon)
	t.inherits = m.inherits
	for due := time.Now(); m.ending.Load() == nil; m.sleep(time.Until(due)) {
		// The clock is read first, so that a stall further on cannot look like a neighbor's silence.
		now := time.Now()
		if late := now.Sub(due); late > usualLateness {
			t.forgive(late)
		}
		if wanted := m.wanted.Swap(nil); wanted != nil {
			t.configure(now, *wanted)
		}
		m.socket.drain(func(ifindex int, frame []byte) { t.receive(time.Now(), ifindex, frame) })
		t.stalled = m.isStalled()
		due = t.advance(now, m.socket.send)
		m.standby.cover(t.entries, due)
		if all, news := t.reports(); all != nil {
			if m.reports.Store(new(all)); news {
				m.changed()
			}
		}
	}
	m.standby.stop()
	last := m.ending.Load()
	for range lastPackets {
		t.end(time.Now(), last.State, last.Diagnostic, m.socket.send)
	}
}

func (m *Monitor) sleep(d time.Duration) {
	events := []unix.PollFd{{Fd: int32(m.wakeup), Events: unix.POLLIN}, {Fd: int32(m.socket.fd), Events: unix.POLLIN}}
	if d <= shortSleep {
		events = events[:1]
	}
	timeout := unix.NsecToTimespec(max(d, 0).Nanoseconds())
	thread.PollIdle(events, &timeout) // waking early does no harm
	if events[0].Revents != 0 {
		_, _ = unix.Read(m.wakeup, make([]byte, 8))
	}
}
