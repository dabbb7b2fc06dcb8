package flows

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
)

// ErrReplaced ends a Follower when another takes its place.
var ErrReplaced = errors.New("another controller now follows this node's flows")

// A Follower is a controller's view of a Table.
type Follower struct {
	table *Table
	news  chan struct{}
	// The changes that the controller has not read yet, guarded by the table's lock. A flow that starts and
	// ends between two reads is in neither map, so a slow controller cannot make them grow without bound.
	started, ended map[fib.Flow]bool
}

// Follow makes new flows wait for the answers of the returned Follower, until that is closed.
func (t *Table) Follow() *Follower {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.follower != nil {
		t.follower.wake()
	}
	f := &Follower{t, make(chan struct{}, 1), map[fib.Flow]bool{}, map[fib.Flow]bool{}}
	for flow := range t.entries {
		f.started[flow] = true
	}
	t.follower, t.stalled = f, false
	f.wake()
	t.events.IsFollowed()
	return f
}

// IsFollowed reports whether a controller answers for the flows.
func (t *Table) IsFollowed() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.isFollowed()
}

func (t *Table) isFollowed() bool { return t.follower != nil && !t.stalled }

func (t *Table) setStalled(stalled bool) {
	if t.stalled != stalled {
		t.stalled = stalled
		t.events.IsFollowed()
	}
}

func (f *Follower) wake() {
	select {
	case f.news <- struct{}{}:
	default:
	}
}

func (f *Follower) noteStart(flow fib.Flow) {
	f.started[flow] = true
	f.wake()
}

func (f *Follower) noteEnd(flow fib.Flow) {
	if f.started[flow] {
		delete(f.started, flow)
	} else {
		f.ended[flow] = true
		f.wake()
	}
}

// Next waits until flows have ended or started, and returns them. Each started flow comes with its last
// answer.
func (f *Follower) Next(ctx context.Context) (ended []fib.Flow, started map[fib.Flow][]string, err error) {
	select {
	case <-ctx.Done():
		return nil, nil, context.Cause(ctx)
	case <-f.news:
	}
	t := f.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.follower != f {
		return nil, nil, ErrReplaced
	}
	ended, started = slices.Collect(maps.Keys(f.ended)), map[fib.Flow][]string{}
	for flow := range f.started {
		started[flow] = t.entries[flow].answer
	}
	clear(f.ended)
	clear(f.started)
	return ended, started, nil
}

// Answer says which nodes want some flows. It ignores those that have ended.
func (f *Follower) Answer(joined map[fib.Flow][]string) {
	t := f.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.follower != f {
		return
	}
	t.setStalled(false)
	for flow, nodes := range joined {
		if e := t.entries[flow]; e != nil {
			t.setAnswer(flow, e, nodes)
		}
	}
}

// Close stops following. Each flow keeps its last answer, and one that had none is answered with no nodes.
func (f *Follower) Close() {
	t := f.table
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.follower != f {
		return
	}
	t.follower = nil
	for flow, e := range t.entries {
		t.setAnswer(flow, e, e.answer)
	}
	t.events.IsFollowed()
}
