// Package compile turns a configuration into what a node forwards by: running plugins, forwarders
// that have the node's tables, and encoded trees. Compiling touches no packet, so a running node and
// "validate" use the same code, and a refused change has changed nothing.
package compile

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
)

// A Result is a checked configuration, with its plugins. It is immutable, and shares with its
// predecessor whatever did not change. The zero Result precedes the first.
type Result struct {
	Config *config.Config
	// Schemes has the configured and the bundled schemes, by ascending name.
	Schemes []*Scheme

	ranges   fib.RangeTable[*config.Tree]
	partners map[string]*config.Tree // of the trees of disjoint pairs
}

// Input is what a Result is compiled from.
type Input struct {
	Config *config.Config
	// RetryPlugins accepts a scheme whose plugin will not start, and tries again one that failed
	// before. A node must come up with its stored configuration regardless.
	RetryPlugins bool
	// Started holds plugins that were started beforehand. One that failed there is not tried again.
	Started Started
}

// Next compiles the successor of r. Once one of the two is in effect, Release the other.
func (r *Result) Next(ctx context.Context, host *pluginhost.Host, in Input) (*Result, error) {
	next := &Result{Config: in.Config}
	err := check(in.Config)
	if err == nil {
		err = next.compileSchemes(ctx, host, r, in)
	}
	if err == nil {
		err = next.indexTrees()
	}
	if err != nil {
		next.Release(r)
		return nil, err
	}
	return next, nil
}

// HasAllPlugins reports whether every plugin has started. If not, a later Next with RetryPlugins may succeed.
func (r *Result) HasAllPlugins() bool {
	return !slices.ContainsFunc(r.Schemes, func(s *Scheme) bool { return s.Err != nil })
}

// Release ends r's use of its plugins, except for those that it shares with keep.
func (r *Result) Release(keep *Result) {
	for _, s := range r.Schemes {
		if kept := keep.Scheme(s.Entry.Name); s.Plugin != nil && (kept == nil || kept.Plugin != s.Plugin) {
			s.Plugin.Close()
		}
	}
}

// Match returns the configured tree that a flow enters, or nil.
func (r *Result) Match(flow fib.Flow) *config.Tree {
	t, _ := r.ranges.Match(flow)
	return t
}

// TreeAt returns the configured tree of exactly this range, or nil.
func (r *Result) TreeAt(key fib.Range) *config.Tree { return r.ranges.Get(key) }

func (r *Result) indexTrees() (err error) {
	r.partners, err = spf.Partners(r.Config.Trees)
	if bad, ok := errors.AsType[*spf.PairError](err); ok {
		return at(bad.Err, "trees", "tree", bad.Tree)
	}
	for _, c := range r.Config.Trees {
		err := checkTree(c, r.partners[c.Name], r.Scheme(c.Scheme))
		if other := r.ranges.Get(c.Range()); other != nil && err == nil {
			err = fmt.Errorf("%s already enters tree %q", c.Range(), other.Name)
		}
		if err != nil {
			return at(err, "trees", "tree", c.Name)
		}
		r.ranges.Set(c.Range(), c)
	}
	return nil
}

// at puts the path of the offending configuration before an error.
func at(err error, path ...string) error {
	return fmt.Errorf("%s: %w", yangconv.Path(path...), err)
}
