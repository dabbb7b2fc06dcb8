// Package compile turns a configuration into what a node forwards by: checked tables, plugins
// that have those tables, and encoded trees. Compiling touches no packet, so a running node
// and "validate" use the same code, and a refused change has changed nothing.
package compile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
)

// A Result is a compiled configuration. It is immutable, and shares with its predecessor
// whatever did not change. The zero Result precedes the first.
type Result struct {
	Config  *config.Config
	Learned []fib.NIFTEntry
	Tables  *fib.Tables
	Domain  *spf.Domain
	// Schemes has the configured and the bundled schemes, by ascending name.
	Schemes []*Scheme
	Trees   map[string]*Tree
	ranges  fib.RangeTable[*Tree]
	// Flows has a tree for each of Answers that lies in a dynamic range.
	Flows   map[fib.Flow]*Tree
	Answers *flows.Answers
	// TreesWait is set if some tree waits for its plugin.
	TreesWait bool
	// Backups has an entry for each link that leads somewhere. It is nil without fast reroute.
	Backups map[fib.Port]*Backup
}

// Input is what a Result is compiled from.
type Input struct {
	Config *config.Config
	// Learned are NIFT entries for indexes that Config has none for.
	Learned []fib.NIFTEntry
	// Answers, if set, replace the predecessor's.
	Answers *flows.Answers
	// RetryPlugins accepts a scheme whose plugin will not start, and tries again one that failed
	// before. A node must come up with its stored configuration regardless.
	RetryPlugins bool
	// Started holds plugins that were started beforehand. One that failed there is not tried again.
	Started Started
}

// Next compiles the successor of r. Once one of the two is in effect, Release the other.
func (r *Result) Next(ctx context.Context, host *pluginhost.Host, in Input) (*Result, error) {
	next := &Result{Config: in.Config, Learned: in.Learned, Answers: cmp.Or(in.Answers, r.Answers)}
	err := check(in.Config)
	if err == nil {
		err = next.compileTables(r)
	}
	if err == nil {
		err = next.compileDomain(r)
	}
	if err == nil {
		err = next.compileSchemes(ctx, host, r, in)
	}
	if err == nil {
		err = next.compileTrees(ctx, r, in.RetryPlugins)
	}
	if err != nil {
		next.Release(r)
		return nil, err
	}
	next.compileBackups(ctx, r)
	return next, nil
}

// Complete reports whether nothing waits for a plugin. If something does, a later
// Next with RetryPlugins may succeed.
func (r *Result) Complete() bool {
	return !r.TreesWait && !r.backupsWait() && !slices.ContainsFunc(r.Schemes, func(s *Scheme) bool { return s.Err != nil })
}

// ChangedTrees names the trees of both results whose packets or status may differ.
func (r *Result) ChangedTrees(old *Result) (names []string) {
	if r == old {
		return nil
	}
	for name, t := range r.Trees {
		if was := old.Trees[name]; was != nil && (was.Tree != t.Tree || was.Degraded != t.Degraded || !was.Shared.Equal(t.Shared)) {
			names = append(names, name)
		}
	}
	return names
}

// Release frees what r holds in plugins, except what it shares with keep.
func (r *Result) Release(keep *Result) {
	for _, s := range r.Schemes {
		kept := keep.Scheme(s.Entry.Name)
		if s.Forwarder != nil && (kept == nil || kept.Forwarder != s.Forwarder) {
			s.Forwarder.Close()
		}
		if s.Plugin != nil && (kept == nil || kept.Plugin != s.Plugin) {
			s.Plugin.Close()
		}
	}
}

// at puts the path of the offending configuration before an error.
func at(err error, path ...string) error {
	return fmt.Errorf("%s: %w", yangconv.Path(path...), err)
}

func (r *Result) compileTables(old *Result) (err error) {
	spec := r.Config.TableSpec()
	spec.NIFT, spec.Previous = slices.Concat(spec.NIFT, r.Learned), old.Tables
	r.Tables, err = fib.NewTables(spec)
	var bad *fib.SpecError
	switch {
	case errors.As(err, &bad) && bad.InNIFT:
		return at(bad.Err, "nift", "entry", fmt.Sprint(bad.Key))
	case errors.As(err, &bad):
		return at(bad.Err, "links", "link", fmt.Sprint(bad.Key))
	case old.Tables != nil && old.Tables.Equal(r.Tables):
		r.Tables = old.Tables
	}
	return err
}

func (r *Result) compileDomain(old *Result) (err error) {
	if old.Domain != nil && slices.Equal(old.Config.Domain, r.Config.Domain) {
		r.Domain = old.Domain
		return nil
	}
	r.Domain, err = spf.New(r.Config.Domain)
	if bad, ok := errors.AsType[*spf.NodeError](err); ok {
		return at(bad.Err, "domain", "nodes", "node", bad.Node)
	}
	return err
}
