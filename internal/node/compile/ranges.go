package compile

import (
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// indexRanges makes the configured trees findable by their flows.
func (r *Result) indexRanges(old *Result) error {
	sameRange := func(a, b *config.Tree) bool {
		return a == b || a.Name == b.Name && a.Range() == b.Range()
	}
	if old.Config != nil && slices.EqualFunc(old.Config.Trees, r.Config.Trees, sameRange) { // as after a join or a repair
		r.ranges = old.ranges.Clone()
		for name, t := range r.Trees {
			if t != old.Trees[name] {
				r.ranges.Set(t.Config.Range(), t)
			}
		}
		return nil
	}
	for _, c := range r.Config.Trees {
		if other := r.ranges.Get(c.Range()); other != nil {
			return at(fmt.Errorf("%s already enters tree %q", c.Range(), other.Name), "trees", "tree", c.Name)
		}
		r.ranges.Set(c.Range(), r.Trees[c.Name])
	}
	return nil
}

// Forwarded yields what the datapath is to send for each range. That is nil for a dynamic
// one, where a flow must first get a tree of its own.
func (r *Result) Forwarded(yield func(fib.Range, *fib.Tree) bool) {
	for key, t := range r.ranges.All() {
		copies := t.Tree
		if t.Config.IsDynamicRange() {
			copies = nil
		}
		if !yield(key, copies) {
			return
		}
	}
	for flow, t := range r.Flows {
		// A flow without a source is only for probes. It would take in every sender's datagrams.
		// One that waits for its plugin is left to its range, which holds the datagrams meanwhile.
		if flow.Source.IsValid() && (!t.retry || len(t.Copies) > 0) && !yield(flow.Range(), t.Tree) {
			return
		}
	}
}
