// Package flows lists an ingress's flows of dynamic ranges. A flow starts with its first datagram, and
// ends when it falls silent. docs/reference/groups.md gives the limits and their reasons.
//
// The controller of release 2fa2cb6 can follow the list, and answers for each flow which nodes want
// it. That is the only way to hear of joins at nodes of that release.
package flows

import (
	"slices"
	"sync"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/shares"
)

// The most flows of a node, of one of its interfaces, and of one host.
const (
	Max         = 16384
	MaxOfDevice = Max * 3 / 4
	MaxOfHost   = Max / 2
)

const (
	// IdleTimeout is how long a flow outlives its last datagram.
	IdleTimeout = 30 * time.Second
	// answerTimeout is how long a flow waits for a controller that is connected but silent.
	answerTimeout = time.Second
)

// A Host is where a flow's datagrams come from. The zero Host is the node itself.
type Host struct {
	Ifindex int
	MAC     [6]byte
}

// A Table is the flows of one node. It is safe for concurrent use.
type Table struct {
	events Events

	mu       sync.Mutex
	entries  map[fib.Flow]*entry
	changed  map[fib.Flow]bool
	room     *shares.Pool[int, Host]
	follower *Follower
	// stalled is set when the controller fails to answer in time, and cleared by its next answer.
	stalled bool
}

type entry struct {
	host            Host
	started, active time.Time
	// answer names the nodes that the controller says want the flow. answered is set once the flow has stopped
	// waiting for that.
	answer   []string
	answered bool
}

// Events are callbacks. Each says that the Table's method of the same name may now return something else. They
// must not block.
type Events struct {
	TakeChanges, IsFollowed func()
}

// NewTable returns an empty Table.
func NewTable(events Events) *Table {
	return &Table{events: events, entries: map[fib.Flow]*entry{}, changed: map[fib.Flow]bool{}, room: shares.NewPool[int, Host](Max)}
}

// Start starts a flow, or keeps it from ending. It reports whether there was room.
func (t *Table) Start(flow fib.Flow, from Host) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.start(flow, from) != nil
}

func (t *Table) start(flow fib.Flow, from Host) *entry {
	e, now := t.entries[flow], time.Now()
	if e == nil {
		if !t.room.Take(from.Ifindex, from, 1) {
			return nil
		}
		e = &entry{host: from, started: now, answered: !t.isFollowed()}
		t.entries[flow] = e
		if t.follower != nil {
			t.follower.noteStart(flow)
		}
		t.noteChange(flow)
	}
	e.active = now
	return e
}

func (t *Table) noteChange(flow fib.Flow) {
	t.changed[flow] = true
	t.events.TakeChanges()
}

// TakeChanges returns the flows that have started, ended or got an answer since the last call, and whether each exists.
func (t *Table) TakeChanges() map[fib.Flow]bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	changed := t.changed
	t.changed = map[fib.Flow]bool{}
	for flow := range changed {
		changed[flow] = t.entries[flow] != nil
	}
	return changed
}

// Answer returns the nodes that a controller has named for a flow, and false while it is yet to answer.
func (t *Table) Answer(flow fib.Flow) (nodes []string, answered bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries[flow]; e != nil {
		return e.answer, e.answered
	}
	return nil, true
}

func (t *Table) setAnswer(flow fib.Flow, e *entry, answer []string) {
	if !e.answered || !slices.Equal(e.answer, answer) {
		e.answer, e.answered = answer, true
		t.noteChange(flow)
	}
}

// Saved is what a flow needs to outlive the process.
type Saved struct {
	fib.Flow
	Host   Host
	Joined []string
}

// Save returns the flows, with their answers.
func (t *Table) Save() (saved []Saved) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for flow, e := range t.entries {
		saved = append(saved, Saved{flow, e.host, e.answer})
	}
	return saved
}

// Restore starts the flows of an earlier process, as far as there is room.
func (t *Table) Restore(saved []Saved) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range saved {
		if e := t.start(s.Flow, s.Host); e != nil {
			t.setAnswer(s.Flow, e, s.Joined)
		}
	}
}

// Expire ends idle flows, and stops waiting for answers that are overdue. While answers are needed but no
// controller is connected, it keeps idle flows that have an answer, since they could not get it again.
func (t *Table) Expire(now time.Time, hadDatagrams map[fib.Flow]bool, needsAnswers bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for flow, e := range t.entries {
		switch {
		case !e.answered && now.Sub(e.started) >= answerTimeout:
			t.setAnswer(flow, e, nil)
			t.setStalled(true)
		case hadDatagrams[flow]:
			e.active = now
		case needsAnswers && !t.isFollowed() && len(e.answer) > 0:
		case now.Sub(e.active) >= IdleTimeout:
			t.room.Give(e.host.Ifindex, e.host, 1)
			if delete(t.entries, flow); t.follower != nil {
				t.follower.noteEnd(flow)
			}
			t.noteChange(flow)
		}
	}
}
