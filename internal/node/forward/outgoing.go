//go:build linux

package forward

import (
	"iter"
	"maps"
	"net/netip"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
)

// groupFilters holds what the interfaces want of each group.
type groupFilters map[netip.Addr]*groupFilter

type groupFilter struct {
	byInterface map[string]membership.Filter
	// flows are the group's keys in Engine.members.
	flows []fib.Flow
}

// SetFilter says what a customer interface wants of a group.
func (e *Engine) SetFilter(name string, group netip.Addr, f membership.Filter) {
	g := e.filters[group]
	if g == nil {
		g = &groupFilter{byInterface: map[string]membership.Filter{}}
		e.filters[group] = g
	}
	g.byInterface[name] = f
	if !f.Exclude && len(f.Sources) == 0 {
		delete(g.byInterface, name)
	}
	e.deriveOutgoing(group)
	if len(g.byInterface) == 0 {
		delete(e.filters, group)
	}
}

// Filters returns what each interface wants of a group. The caller must not change the map.
func (e *Engine) Filters(group netip.Addr) map[string]membership.Filter {
	if g := e.filters[group]; g != nil {
		return g.byInterface
	}
	return nil
}

// JoinedGroups returns the groups that have a filter.
func (e *Engine) JoinedGroups() iter.Seq[netip.Addr] { return maps.Keys(e.filters) }

// deriveOutgoing turns a group's filters into one port list for each source
// that they name, and one for all other sources.
func (e *Engine) deriveOutgoing(group netip.Addr) {
	g := e.filters[group]
	lists := g.outgoing(group, e.view)
	gone := slices.DeleteFunc(g.flows, func(f fib.Flow) bool { _, stays := lists[f]; return stays })

	e.mu.Lock()
	g.flows = nil
	changed := fib.FlowTable[[]fib.Port]{}
	for flow, ports := range lists {
		if was, ok := e.members[flow]; !ok || !slices.Equal(was, ports) {
			e.members[flow], changed[flow] = ports, ports
		}
		g.flows = append(g.flows, flow)
	}
	for _, flow := range gone {
		delete(e.members, flow)
	}
	e.mu.Unlock()

	if e.kernel != nil {
		for flow, ports := range changed {
			e.kernel.SetReceivers(flow, ports)
		}
		for _, flow := range gone {
			e.kernel.DeleteReceivers(flow)
		}
	}
}

func (g *groupFilter) outgoing(group netip.Addr, v *view) fib.FlowTable[[]fib.Port] {
	lists := fib.FlowTable[[]fib.Port]{}
	for _, f := range g.byInterface {
		lists[fib.Flow{Group: group}] = nil
		for _, source := range f.Sources {
			lists[fib.Flow{Source: source, Group: group}] = nil
		}
	}
	for flow := range lists {
		ports := slices.Clone(v.flood)
		for name, f := range g.byInterface {
			_, listed := slices.BinarySearchFunc(f.Sources, flow.Source, netip.Addr.Compare)
			if port, ok := v.customers[name]; ok && listed != f.Exclude {
				ports = append(ports, port)
			}
		}
		slices.Sort(ports)
		lists[flow] = slices.Compact(ports)
	}
	return lists
}
