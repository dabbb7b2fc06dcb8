//go:build linux

package node

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/node/compile"
)

// retryInterval is the pause before another try at what the system refused.
const retryInterval = 5 * time.Second

// maxFlowPause bounds the pause after a change of flows. Each change takes time for every flow
// that the node has, so without a pause a steady trickle of new ones would take a whole CPU.
const maxFlowPause = 30 * time.Millisecond

// A retry says what a compilation tries again although its input is the same.
type retry uint8

const (
	retryNothing retry = iota
	retryTrees         // that wait for a plugin
	retryPlugins       // that would not start, and those trees
)

// follow keeps up with the kernel's changes until ctx ends.
func (n *node) follow(ctx context.Context) {
	var others sync.WaitGroup
	defer others.Wait()
	refresh := func(bool) bool {
		done := n.refreshAdjacencies()
		n.requestRecompile()
		return done
	}
	// Retries have a goroutine of their own, so that a plugin which hangs does not delay following the routes.
	retries := make(chan struct{}, 1)
	others.Go(func() { repeat(ctx, retries, func(due bool) bool { return due && n.recompile(ctx, retryPlugins) }) })
	recompile := func(r retry) bool {
		if !n.recompile(ctx, r) {
			signal(retries)
		}
		return true
	}
	others.Go(func() { repeat(ctx, n.recompiles, func(bool) bool { return recompile(retryNothing) }) })
	others.Go(func() {
		repeat(ctx, n.flowChanges, func(bool) bool {
			began := time.Now()
			recompile(retryNothing)
			time.Sleep(min(2*time.Since(began), maxFlowPause))
			return true
		})
	})
	others.Go(func() { repeat(ctx, n.searches.changes, refresh) })
	others.Go(func() {
		repeat(ctx, n.pluginChanges, func(due bool) bool {
			done := refresh(due)
			return recompile(retryTrees) && done
		})
	})
	others.Go(func() { repeat(ctx, n.sessionChanges, n.followSessions) })
	others.Go(func() { repeat(ctx, n.repair.holdEnds, refresh) })
	others.Go(func() { n.sweepFlows(ctx) })
	others.Go(func() { n.pollCarriers(ctx) })
	repeat(ctx, n.watcher.Changes(), refresh)
}

func (n *node) requestRecompile() { signal(n.recompiles) }

// signal leaves an event on a channel, unless one is waiting there.
func signal(events chan<- struct{}) {
	select {
	case events <- struct{}{}:
	default:
	}
}

// repeat calls f now, on each event, and as a retry while it is not done.
func repeat(ctx context.Context, events <-chan struct{}, f func(again bool) (done bool)) {
	var due <-chan time.Time
	for again := false; ; {
		if done := f(again); done {
			due = nil
		} else if due == nil {
			due = time.After(retryInterval)
		}
		select {
		case <-ctx.Done():
			return
		case _, open := <-events:
			if !open {
				return
			}
			again = false
		case <-due:
			due, again = nil, true
		}
	}
}

func (n *node) refreshAdjacencies() (done bool) {
	n.activating.Lock()
	defer n.activating.Unlock()
	err := n.activate(n.now.Load().compiled)
	if err != nil {
		n.log.Error("cannot follow a change of the network devices", "error", err)
	}
	return err == nil && len(n.now.Load().adjacencies.faults) == 0
}

// recompile compiles the configuration again for the kernel's routes and for the flows.
func (n *node) recompile(ctx context.Context, r retry) (done bool) {
	var started compile.Started
	if r == retryPlugins {
		now := n.now.Load().compiled
		started = now.StartPlugins(ctx, n.plugins, now.Config.Schemes, true)
		defer started.Release()
	}
	n.compiling.Lock()
	defer n.compiling.Unlock()
	old := n.now.Load().compiled
	learned, err := n.learnNIFT(old.Config)
	answers := n.flows.Answers()
	retries := r == retryPlugins && !old.Complete() || r == retryTrees && old.TreesWait
	if err == nil && slices.Equal(learned, old.Learned) && answers == old.Answers && !retries {
		return old.Complete()
	}
	var next *compile.Result
	if err == nil {
		next, err = old.Next(ctx, n.plugins, compile.Input{Config: old.Config, Learned: learned, Answers: answers, RetryPlugins: r == retryPlugins, Started: started})
	}
	if err == nil {
		err = n.activateOrRevert(next, nil)
	}
	if err != nil && ctx.Err() == nil {
		n.log.Error("cannot follow a change of the routes or the flows", "error", err)
	}
	return err == nil && next.Complete()
}
