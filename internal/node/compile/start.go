package compile

import (
	"context"
	"reflect"
	"slices"
	"sync"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
)

// Started keeps plugins running, so that [Result.Next] finds them ready.
type Started []*startedScheme

type startedScheme struct {
	name   string
	plugin *pluginhost.Scheme
	err    error
}

// StartPlugins starts the plugins of the entries that differ from r's and, with retry, of those
// that would not start before. That may take as long as a plugin's timeout, so hold no lock.
func (r *Result) StartPlugins(ctx context.Context, host *pluginhost.Host, entries []config.Scheme, retry bool) (started Started) {
	var starting sync.WaitGroup
	for _, entry := range entries {
		was := r.Scheme(entry.Name)
		if entry.Disabled || was != nil && reflect.DeepEqual(was.Entry, entry) && (was.Err == nil || !retry) {
			continue
		}
		s := &startedScheme{name: entry.Name}
		started = append(started, s)
		starting.Go(func() { s.plugin, s.err = host.Open(ctx, entry) })
	}
	starting.Wait()
	return started
}

// Err returns the first failure, with its path.
func (started Started) Err() error {
	for _, s := range started {
		if s.err != nil {
			return at(s.err, "schemes", "scheme", s.name)
		}
	}
	return nil
}

func (started Started) errOf(name string) error {
	for _, s := range started {
		if s.name == name {
			return s.err
		}
	}
	return nil
}

// Release ends the plugins that no Result uses.
func (started Started) Release() {
	for _, s := range started {
		if s.plugin != nil {
			s.plugin.Close()
		}
	}
}

// Any reports whether some plugin has started.
func (started Started) Any() bool {
	return slices.ContainsFunc(started, func(s *startedScheme) bool { return s.err == nil })
}
