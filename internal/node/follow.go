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
	others.Go(func() { repeat(ctx, retries, func(due bool) bool { return due && n.recompile(ctx, true) }) })
	others.Go(func() {
		repeat(ctx, n.recompiles, func(bool) bool {
			if !n.recompile(ctx, false) {
				signal(retries)
			}
			return true
		})
	})
	others.Go(func() { repeat(ctx, n.searches.changes, refresh) })
	others.Go(func() { repeat(ctx, n.pluginChanges, refresh) })
	others.Go(func() { repeat(ctx, n.sessionChanges, n.followSessions) })
	others.Go(func() { repeat(ctx, n.repair.holdEnds, refresh) })
	others.Go(func() { n.sweepFlows(ctx) })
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
func repeat(ctx context.Context, events <-chan struct{}, f func(retry bool) (done bool)) {
	var due <-chan time.Time
	for retry := false; ; {
		if done := f(retry); done {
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
			retry = false
		case <-due:
			due, retry = nil, true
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
	return err == nil
}

// recompile compiles the configuration again for the kernel's routes, for the flows and, on a
// retry, for plugins that would not start.
func (n *node) recompile(ctx context.Context, retry bool) (done bool) {
	var started compile.Started
	if retry {
		now := n.now.Load().compiled
		started = now.StartPlugins(ctx, n.plugins, now.Config.Schemes, true)
		defer started.Release()
	}
	n.compiling.Lock()
	defer n.compiling.Unlock()
	old := n.now.Load().compiled
	learned, err := n.learnNIFT(old.Config)
	answers := n.flows.Answers()
	if err == nil && slices.Equal(learned, old.Learned) && answers == old.Answers && (!retry || old.Complete()) {
		return old.Complete()
	}
	var next *compile.Result
	if err == nil {
		next, err = old.Next(ctx, n.plugins, compile.Input{Config: old.Config, Learned: learned, Answers: answers, RetryPlugins: retry, Started: started})
	}
	if err == nil {
		err = n.activateOrRevert(next)
	}
	if err != nil && ctx.Err() == nil {
		n.log.Error("cannot follow a change of the routes or the flows", "error", err)
	}
	return err == nil && next.Complete()
}
