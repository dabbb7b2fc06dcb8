package routing

import (
	"fmt"
	"maps"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// maxCauses limits how many causes are reported for one tree.
const maxCauses = 16

// Faults are what the nodes' records say is wrong, other than the links that are down. Trees do not
// avoid these, so they change only a tree's status. They are immutable.
type Faults struct {
	// unreachable has the nodes that were heard, and that no chain of sessions leads to any longer.
	unreachable map[string]bool
	// heard has the other nodes with a record, while any is unreachable.
	heard map[string]bool
	// lacking has, for each of this node's schemes, the nodes that do not run it.
	lacking map[string][]string
	// losses are in parts per million, by the sending end.
	losses map[End]uint32
}

// Faults collects the faults from the records. self is this node's name.
func (t *Topology) Faults(self string, heard []linkstate.Node, records Records) Faults {
	f := Faults{unreachable: map[string]bool{}, heard: map[string]bool{}, lacking: map[string][]string{}, losses: map[End]uint32{}}
	own, lost := records[self], map[*linkstate.Record]bool{}
	if own == nil {
		return f
	}
	for _, n := range heard {
		if !n.Reachable {
			lost[n.Record] = true
		}
	}
	for _, n := range t.Nodes {
		r := records[n.Name]
		if lost[r] {
			f.unreachable[n.Name] = true
		}
		if r == nil || lost[r] {
			continue
		}
		if len(lost) > 0 {
			f.heard[n.Name] = true
		}
		for _, s := range own.Schemes {
			if !slices.Contains(r.Schemes, s) {
				f.lacking[s.Name] = append(f.lacking[s.Name], n.Name)
			}
		}
		for _, l := range r.Links {
			for _, dl := range n.Links {
				if l.LossPPM > 0 && dl.Number == l.Number {
					f.losses[End{dl.Neighbor, reverseOf(n, l, t.Nodes, records)}] = l.LossPPM
				}
			}
		}
	}
	return f
}

// Equal reports whether the two give each tree the same status.
func (f Faults) Equal(other Faults) bool {
	return maps.Equal(f.unreachable, other.unreachable) && maps.Equal(f.heard, other.heard) &&
		maps.Equal(f.losses, other.losses) && maps.EqualFunc(f.lacking, other.lacking, slices.Equal)
}

// Any reports whether there is a fault.
func (f Faults) Any() bool { return len(f.unreachable)+len(f.lacking)+len(f.losses) > 0 }

// Effects are what faults do to one tree.
type Effects struct {
	// Unreached are the egresses that get nothing, and Lossy the others that miss some packets.
	Unreached, Lossy []string
	// Causes has a sentence for each fault, which names its egresses.
	Causes []string
}

// Effects walks a tree's paths, and returns what the faults do to its egresses.
func (r *Routes) Effects(f Faults, root *sdk.Node, scheme string, bestEffort bool) (e Effects) {
	if bestEffort {
		if paths := r.shortestPaths(root); paths != nil {
			root = paths
		}
	}
	var walk func(n *sdk.Node, isLossy bool)
	walk = func(n *sdk.Node, isLossy bool) {
		if n.Egress && isLossy {
			e.Lossy = append(e.Lossy, n.Name)
		}
		for _, b := range n.Branches {
			// A link can work without a session. So if the sending node is heard and has the link up, the far
			// end counts as reached even if no session leads there.
			isKnownUp := b.Link.Number != 0 && f.heard[n.Name]
			switch loss := f.losses[End{n.Name, b.Link.Number}]; {
			case f.unreachable[b.To.Name] && !isKnownUp:
				e.Unreached = append(e.Unreached, e.note(b.To, "%q has stopped or is cut off, so nothing reaches", b.To.Name)...)
			case !b.Link.Client && slices.Contains(f.lacking[scheme], b.To.Name):
				e.Unreached = append(e.Unreached, e.note(b.To, "%q does not run scheme %s with this routing type, so nothing reaches", b.To.Name, scheme)...)
			case loss > 0 && b.Link.Number != 0:
				e.note(b.To, "link %d of %q loses %s of its packets to %q, on the way to", b.Link.Number, n.Name, terminal.Percent(loss), b.To.Name)
				walk(b.To, true)
			default:
				walk(b.To, isLossy)
			}
		}
	}
	walk(root, false)
	return e
}

// note adds a cause that ends with the egresses of a sub-tree, and returns those.
func (e *Effects) note(behind *sdk.Node, format string, args ...any) (egresses []string) {
	for _, n := range behind.Egresses() {
		egresses = append(egresses, n.Name)
	}
	if len(e.Causes) < maxCauses {
		e.Causes = append(e.Causes, fmt.Sprintf(format, args...)+" "+spf.List(egresses))
	}
	return egresses
}
