package controller

import (
	"context"
	"math"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi_ext"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/extension"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// A worker configures one node. Each node has its own, so that a slow one delays no other.
type worker struct {
	name   string
	client Client
	stop   func()
	// One goroutine sends the node's Sets, and another answers for its flows.
	wake, flowsWake chan struct{}

	// The rest is guarded by controller.mu.

	connected  bool
	mastership mastership
	report     *datatree.Node // the watched paths under /mrh
	graph      *graph         // of the node's own domain

	repairAt time.Time // when to compare its NIFT and domain with the routes, or zero
	ordered  bool      // some of its NIFT entries wait for those of other nodes

	trees   map[string]*tree           // the dynamic ones
	treesTo map[string]map[string]bool // the names of all trees, by egress
	// Trees whose egresses may be out of date: stale ones are sent in batches, singles one at
	// a time, and refused ones become singles at retryTreesAt.
	stale, singles, refused map[*tree]bool
	retryTreesAt            time.Time

	flows      map[flowKey]*flow
	staleFlows map[*flow]bool
}

func newWorker(name string, client Client, stop func()) *worker {
	return &worker{
		name: name, client: client, stop: stop, wake: make(chan struct{}, 1), flowsWake: make(chan struct{}, 1),
		flows: map[flowKey]*flow{}, staleFlows: map[*flow]bool{},
		trees: map[string]*tree{}, treesTo: map[string]map[string]bool{},
		stale: map[*tree]bool{}, singles: map[*tree]bool{}, refused: map[*tree]bool{},
	}
}

func (w *worker) signal() {
	wake(w.wake)
	wake(w.flowsWake)
}

func wake(goroutine chan<- struct{}) {
	select {
	case goroutine <- struct{}{}:
	default:
	}
}

// repairBy schedules a repair, unless one is due earlier.
func (w *worker) repairBy(at time.Time) {
	if w.repairAt.IsZero() || at.Before(w.repairAt) {
		w.repairAt = at
		w.signal()
	}
}

// A task sends at most one Set. It runs without controller.mu.
type task func(context.Context) error

func (c *controller) reconcileLoop(ctx context.Context, w *worker) {
	timer := time.NewTimer(math.MaxInt64)
	defer timer.Stop()
	for logged := false; ctx.Err() == nil; {
		run, wait := c.nextTask(w)
		if run == nil {
			timer.Reset(wait)
			select {
			case <-ctx.Done():
			case <-w.wake:
			case <-timer.C:
			}
			if wait == math.MaxInt64 {
				logged = false // nothing was left to try again
			}
			continue
		}
		limited, cancel := context.WithTimeout(ctx, fleet.Timeout)
		err := run(limited)
		cancel()
		if err != nil && ctx.Err() == nil && !logged {
			logged = true
			c.log.Warn("cannot configure; retrying", "node", w.name, "error", err)
		}
	}
}

// nextTask returns the most urgent task, or else how long it is until one is due. Repairs and
// joins go in separate, bounded Sets, so that neither a refusal nor a backlog holds up the others.
func (c *controller) nextTask(w *worker) (run task, wait time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	wait = math.MaxInt64
	if !c.started || !c.mayConfigure(w) {
		return nil, wait
	}
	if !w.repairAt.IsZero() {
		if wait = time.Until(w.repairAt); wait <= 0 {
			w.repairAt = time.Time{}
			return c.repairTask(w), 0
		}
	}
	if len(w.refused) > 0 {
		if until := time.Until(w.retryTreesAt); until > 0 {
			wait = min(wait, until)
		} else {
			for t := range w.refused {
				w.singles[t] = true
			}
			clear(w.refused)
		}
	}
	switch {
	case len(w.stale) > 0:
		return c.joinTask(w, w.stale, maxJoinsPerSet), 0
	case len(w.singles) > 0:
		return c.joinTask(w, w.singles, 1), 0
	}
	return nil, wait
}

// send sends an urgent Set, or an ordinary one to a node of a release that has neither extension.
func (c *controller) send(ctx context.Context, w *worker, ops []gnmiclient.Op, extensions ...*gnmi_ext.Extension) error {
	if len(ops) == 0 {
		return nil
	}
	c.mu.Lock()
	if w.mastership != unarbitrated {
		extensions = append(extensions, c.electionID.claim(), extension.Urgent())
	}
	c.mu.Unlock()
	c.log.Debug("correcting", "node", w.name, "changes", len(ops))
	return w.client.SetWith(ctx, extensions, ops...)
}
