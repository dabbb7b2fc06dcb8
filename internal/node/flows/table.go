// Package flows holds an ingress's flows of dynamic ranges. A flow starts with its first
// datagram, which waits here until a controller has said whose hosts want it. It ends
// when it falls silent. docs/groups.md gives the limits and their reasons.
package flows

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
)

// The most flows of a node, of one of its interfaces, and of one host.
const (
	Max          = 16384
	MaxOfDevice  = Max * 3 / 4
	MaxOfHost    = Max / 2
	maxHeldBytes = 16 << 20
	// Bytes are shared out like flows.
	heldBytesPerFlow = maxHeldBytes / Max
)

const (
	// IdleTimeout is how long a flow outlives its last datagram.
	IdleTimeout = 30 * time.Second
	// answerTimeout is how long a flow waits for a controller that is connected but silent.
	answerTimeout = time.Second
	// holdTimeout is how long datagrams wait for a tree that cannot be encoded yet.
	holdTimeout = 5 * time.Second
)

// A Host is where a flow's datagrams come from. The zero Host is the node itself.
type Host struct {
	Ifindex int
	MAC     [6]byte
}

// A Datagram is one that waited for its flow's tree.
type Datagram struct {
	From  Host
	Bytes []byte
}

// Answers names, for each flow that is to have a tree, the nodes whose hosts want it. It is immutable.
type Answers struct {
	Joined map[fib.Flow][]string
}

// A Table is the flows of one node. It is safe for concurrent use.
type Table struct {
	events Events

	mu      sync.Mutex
	entries map[fib.Flow]*entry
	holding map[fib.Flow]*entry // those with datagrams
	// joined has the flows that wait no longer, and snapshot is a copy of it, unless stale.
	joined   map[fib.Flow][]string
	snapshot *Answers
	stale    bool
	room     room
	follower *Follower
	// stalled is set from an answer's timeout until the follower's next answer.
	stalled bool
}

type entry struct {
	host                       Host
	held                       []Datagram
	started, active, heldSince time.Time
}

// Events say that a Table's method of the same name may return something else now. They must not block.
type Events struct {
	Answers, IsFollowed func()
}

// NewTable returns an empty Table.
func NewTable(events Events) *Table {
	return &Table{
		events: events, entries: map[fib.Flow]*entry{}, holding: map[fib.Flow]*entry{}, joined: map[fib.Flow][]string{},
		room: room{devices: map[int]usage{}, hosts: map[Host]usage{}},
	}
}

// Hold keeps a copy of a datagram whose flow has no tree yet, or says why it cannot.
func (t *Table) Hold(flow fib.Flow, d Datagram) fib.Drop {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.start(flow, d.From)
	if e == nil {
		return fib.DropTooManyFlows
	}
	if !t.room.take(d.From, usage{heldBytes: len(d.Bytes)}) {
		return fib.DropFlowQueueFull
	}
	if len(e.held) == 0 {
		e.heldSince = e.active
	}
	e.held, t.holding[flow] = append(e.held, Datagram{d.From, slices.Clone(d.Bytes)}), e
	return fib.NoDrop
}

// Start starts a flow for a probe, or keeps it from ending. It reports whether there was room.
func (t *Table) Start(flow fib.Flow) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.start(flow, Host{}) != nil
}

func (t *Table) start(flow fib.Flow, from Host) *entry {
	e, now := t.entries[flow], time.Now()
	if e == nil {
		if !t.room.take(from, usage{flows: 1}) {
			return nil
		}
		e = &entry{host: from, started: now}
		t.entries[flow] = e
		if t.follower != nil {
			t.follower.noteStart(flow)
		}
		if !t.isFollowed() {
			t.setJoined(flow, nil)
		}
	}
	e.active = now
	return e
}

// Restore starts the flows of an earlier process, as far as there is room.
func (t *Table) Restore(saved []Saved) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range saved {
		if t.start(s.Flow, s.Host) != nil {
			t.setJoined(s.Flow, s.Joined)
		}
	}
}

// Saved is what a flow needs to outlive the process.
type Saved struct {
	fib.Flow
	Host   Host
	Joined []string
}

// Save returns the flows that wait no longer.
func (t *Table) Save() (saved []Saved) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for flow, joined := range t.joined {
		saved = append(saved, Saved{flow, t.entries[flow].host, joined})
	}
	return saved
}

func (t *Table) setJoined(flow fib.Flow, joined []string) {
	if was, ok := t.joined[flow]; !ok || !slices.Equal(was, joined) {
		t.joined[flow], t.stale = joined, true
		t.events.Answers()
	}
}

// Answers returns the same pointer until something changes, and at first that is nil.
func (t *Table) Answers() *Answers {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stale {
		t.snapshot, t.stale = &Answers{maps.Clone(t.joined)}, false
	}
	return t.snapshot
}

// Release removes and returns the datagrams of the flows that need not wait any more. Each flow's are in order.
func (t *Table) Release(mayGo func(fib.Flow) bool) (released []Datagram) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for flow := range t.holding {
		if mayGo(flow) {
			released = append(released, t.takeHeld(flow)...)
		}
	}
	return released
}

func (t *Table) takeHeld(flow fib.Flow) (held []Datagram) {
	e := t.entries[flow]
	held, e.held = e.held, nil
	delete(t.holding, flow)
	for _, d := range held {
		t.room.give(d.From, usage{heldBytes: len(d.Bytes)})
	}
	return held
}

// Expire ends the flows that have been silent for too long, and the waits that have lasted too long.
// Call it about once a second. It returns how many datagrams it has dropped for want of a tree.
func (t *Table) Expire(now time.Time, hadDatagrams map[fib.Flow]bool) (dropped int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for flow, e := range t.entries {
		joined, answered := t.joined[flow]
		switch {
		case !answered && now.Sub(e.started) >= answerTimeout:
			t.setJoined(flow, nil)
			t.setStalled(true)
		case len(e.held) > 0 && now.Sub(e.heldSince) >= holdTimeout:
			dropped += len(t.takeHeld(flow))
		case hadDatagrams[flow]:
			e.active = now
		case !t.isFollowed() && len(joined) > 0: // it could not start again
		case now.Sub(e.active) >= IdleTimeout:
			t.end(flow)
		}
	}
	return dropped
}

func (t *Table) end(flow fib.Flow) {
	t.room.give(t.entries[flow].host, usage{flows: 1})
	delete(t.entries, flow)
	delete(t.joined, flow)
	if t.stale = true; t.follower != nil {
		t.follower.noteEnd(flow)
	}
	t.events.Answers()
}
