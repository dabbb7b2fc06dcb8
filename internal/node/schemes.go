//go:build linux

package node

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/routing"
)

// jobPatience is how long a scheme's jobs may keep the readers of state waiting.
const jobPatience = 500 * time.Millisecond

// schemes keeps each scheme's forwarder and trees up to date with the routes. A scheme has one job
// at a time, and the backup paths and the verifier have their own, so a plugin that hangs delays no other.
type schemes struct {
	log    hclog.Logger
	engine *forward.Engine
	unused unusedSchemes
	jobs   sync.WaitGroup

	// Only the loop's goroutine uses the rest. The maps are by scheme.
	loaded map[string]*compile.Forwarder
	// refused are the tables that a plugin would not load.
	refused map[string]*fib.Tables
	busy    map[string]bool
	// busySince is when a scheme's current series of back-to-back jobs began.
	busySince map[string]time.Time
	// open has every forwarder that is yet to be closed.
	open                      []*compile.Forwarder
	unlinked                  bool // some kernel forwarder waits for the verifier
	linking, backingUp, stale bool
	retriesBackups            bool
}

func newSchemes(log hclog.Logger, engine *forward.Engine) *schemes {
	return &schemes{
		log: log, engine: engine, loaded: map[string]*compile.Forwarder{}, refused: map[string]*fib.Tables{},
		busy: map[string]bool{}, busySince: map[string]time.Time{},
	}
}

// use makes these the forwarders of their schemes, and drops those of schemes that have changed or gone.
func (s *schemes) use(compiled *compile.Result, forwarders ...*compile.Forwarder) {
	for _, f := range forwarders {
		if s.loaded[f.Scheme.Entry.Name] = f; !slices.Contains(s.open, f) {
			s.open = append(s.open, f)
		}
	}
	maps.DeleteFunc(s.loaded, func(name string, f *compile.Forwarder) bool { return compiled.Scheme(name) != f.Scheme })
	s.stale = true
}

// closeUnused closes the forwarders that have been replaced. Call it only once their replacements are installed.
func (s *schemes) closeUnused() {
	s.open = slices.DeleteFunc(s.open, func(f *compile.Forwarder) bool {
		if s.loaded[f.Scheme.Entry.Name] == f {
			return false
		}
		f.Close()
		return true
	})
}

func (s *schemes) retry() {
	clear(s.refused)
	s.retriesBackups = true
}

func (s *schemes) hasTables(scheme *compile.Scheme, tables *fib.Tables) bool {
	f := s.loaded[scheme.Entry.Name]
	return scheme.Plugin == nil || f != nil && scheme.DecidesAlike(f.Tables, tables)
}

// haveNIFT reports whether each scheme that forwards by the NIFT has the present one.
func (s *schemes) haveNIFT(r *running) bool {
	return !slices.ContainsFunc(r.compiled.Schemes, func(scheme *compile.Scheme) bool {
		return !s.hasTables(scheme, r.routes.Tables) && scheme.Plugin.Info().NeedsNIFT
	})
}

// isIdle reports whether no job runs.
func (s *schemes) isIdle() bool { return len(s.busy) == 0 && !s.linking && !s.backingUp }

// awaitedUntil returns when the readers of state stop waiting for the jobs that now load tables or encode trees.
func (s *schemes) awaitedUntil() (until time.Time) {
	for _, since := range s.busySince {
		if end := since.Add(jobPatience); end.After(until) {
			until = end
		}
	}
	return until
}

// ports returns the ports of the routes. It adds the routed next hops of any forwarder that still has earlier
// tables, since that may still send to them.
func (s *schemes) ports(routes *routing.Routes) map[fib.Port]fib.Link {
	ports := map[fib.Port]fib.Link{}
	for _, port := range routes.Tables.Ports() {
		ports[port] = routes.Tables.Link(port)
	}
	for _, f := range s.loaded {
		if f.Tables == routes.Tables || !f.Scheme.Plugin.Info().NeedsNIFT {
			continue
		}
		for _, port := range f.Tables.Ports() {
			if _, taken := ports[port]; !taken && f.Tables.Link(port).Number == 0 {
				ports[port] = f.Tables.Link(port)
			}
		}
	}
	return ports
}

// start runs a job, and then on the loop's goroutine the function that it returns.
func (s *schemes) start(ctx context.Context, l *loop, job func() (finish func())) {
	s.jobs.Go(func() {
		finish := job()
		_ = l.do(ctx, func() { // once the loop has ended, the plugins go too
			finish()
			l.mark(resultInput)
		})
	})
}

func (s *schemes) startJobs(ctx context.Context, l *loop) {
	compiled, routes := l.next.compiled, l.next.routes
	for _, scheme := range compiled.Schemes {
		if !s.busy[scheme.Entry.Name] {
			s.update(ctx, l, scheme)
		}
	}
	maps.DeleteFunc(s.busySince, func(name string, _ time.Time) bool { return !s.busy[name] })
	if old := l.next.backups; !s.backingUp && (!compiled.HasBackups(old, routes) || s.retriesBackups && old.WaitForPlugin()) {
		s.backingUp, s.retriesBackups = true, false
		s.start(ctx, l, func() func() {
			backups := compiled.EncodeBackups(ctx, routes)
			return func() {
				if s.backingUp = false; compiled == l.next.compiled {
					l.next.backups = backups
				}
				if backups.WaitForPlugin() {
					l.retryLater()
				}
			}
		})
	}
	if s.unlinked && !s.linking {
		s.linking, s.unlinked = true, false
		wanted := s.kernelForwarders(slices.Collect(maps.Values(s.loaded)))
		s.start(ctx, l, func() func() {
			s.engine.Link(wanted)
			return func() { s.linking, s.stale = false, true }
		})
	}
}

// update starts a job if a scheme lacks the present tables, or has trees to encode.
func (s *schemes) update(ctx context.Context, l *loop, scheme *compile.Scheme) {
	name, compiled, routes := scheme.Entry.Name, l.next.compiled, l.next.routes
	requests, loads := l.trees.TakeRequests(name), !s.hasTables(scheme, routes.Tables) && s.refused[name] != routes.Tables
	if len(requests) == 0 && !loads {
		return
	}
	if s.busy[name] = true; s.busySince[name].IsZero() {
		s.busySince[name] = time.Now()
	}
	s.start(ctx, l, func() func() {
		var f *compile.Forwarder
		var err error
		if loads {
			f, err = scheme.Load(ctx, routes.Tables)
		}
		encoded := compiled.Encode(ctx, scheme, routes, requests)
		return func() {
			delete(s.busy, name)
			l.trees.Accept(compiled, encoded)
			switch {
			case err != nil:
				s.refused[name] = routes.Tables
				s.log.Error("a scheme keeps its old tables", "scheme", name, "error", err)
			case f != nil && compiled == l.next.compiled:
				s.use(compiled, f)
			case f != nil:
				f.Close()
			}
			if err != nil || slices.ContainsFunc(encoded, (*compile.Tree).WaitsForPlugin) {
				l.retryLater()
			}
		}
	})
}
