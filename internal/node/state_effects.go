//go:build linux

package node

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/routing"
)

// effects returns what degrades a tree. Thousands of flows may share one, so the report remembers it.
func (r *report) effects(t *compile.Tree) routing.Effects {
	e, known := r.effectsOf[t]
	if known {
		return e
	}
	e = t.Effects(r.remoteFaults)
	if t.Of.EgressMode == config.EgressesDynamic && len(r.unheard) > 0 && !r.backend.flows.IsFollowed() {
		e.Causes = append(e.Causes, fmt.Sprintf("the joins at %q are not known: no session leads there, or the release is an older one",
			r.unheard[:min(len(r.unheard), manyEntries)]))
	}
	if r.effectsOf == nil {
		r.effectsOf = map[*compile.Tree]routing.Effects{}
	}
	r.effectsOf[t] = e
	return e
}

// rangeEffects returns what degrades a dynamic range, or any of its flows.
func (r *report) rangeEffects(of *compile.Tree) (all routing.Effects) {
	for _, t := range append(r.backend.trees.Variants(of.Of.Name), of) {
		e := r.effects(t)
		all.Causes, all.Unreached, all.Lossy = append(all.Causes, e.Causes...), append(all.Unreached, e.Unreached...), append(all.Lossy, e.Lossy...)
	}
	for _, list := range []*[]string{&all.Causes, &all.Unreached, &all.Lossy} {
		slices.Sort(*list)
		*list = slices.Compact(*list)
	}
	all.Lossy = slices.DeleteFunc(all.Lossy, func(name string) bool { return slices.Contains(all.Unreached, name) })
	return all
}

func reasonOf(e routing.Effects) *string {
	return yangconv.Leaf(strings.Join(e.Causes[:min(len(e.Causes), manyEntries)], "; "))
}
