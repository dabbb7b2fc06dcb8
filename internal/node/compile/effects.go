package compile

import (
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/internal/node/routing"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// Effects returns all that keeps a tree from reaching its egresses as configured. It has no causes if nothing does.
func (t *Tree) Effects(faults routing.Faults) (e routing.Effects) {
	if faults.Any() && len(t.Copies) > 0 && t.known != nil {
		if paths, err := t.paths(); err == nil {
			e = t.routes.Effects(faults, paths.Root, t.Of.Scheme, t.isBestEffort())
		}
	}
	if t.Degraded != "" {
		e.Causes = slices.Insert(e.Causes, 0, t.Degraded)
		for _, name := range t.Egresses {
			if n := t.routes.Node(name); name != t.routes.Self && (n == nil || len(t.Copies) == 0 || !t.reaches(n.Index)) {
				e.Unreached = append(e.Unreached, name)
			}
		}
	}
	var leftOut []string
	for _, index := range t.Joined {
		if n := t.routes.NodeAt(index); n != nil && n.Role == config.RoleEdge && !t.reaches(index) && !slices.Contains(t.Egresses, n.Name) {
			leftOut = append(leftOut, n.Name)
		}
	}
	if len(leftOut) > 0 {
		e.Causes, e.Unreached = append(e.Causes, "no link of the domain leads to the hosts that have joined at "+spf.List(leftOut)), append(e.Unreached, leftOut...)
	}
	slices.Sort(e.Unreached)
	slices.Sort(e.Lossy)
	e.Unreached = slices.Compact(e.Unreached)
	return e
}

func (t *Tree) reaches(egress sdk.NodeIndex) bool {
	_, found := slices.BinarySearch(t.Reached, egress)
	return found
}
