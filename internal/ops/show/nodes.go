package show

import (
	"cmp"
	"maps"
	"slices"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
)

type learnedNode = gen.Mrh_Mrh_Learned_Nodes_Node

// nodes lists the learned nodes by index. A link that is down or drained shows as its neighbor.
func nodes(m *gen.Mrh_Mrh) (rows []row) {
	learned := m.GetOrCreateLearned().GetOrCreateNodes().Node
	byIndex := func(a, b *learnedNode) int {
		return cmp.Or(cmp.Compare(a.GetState().GetIndex(), b.GetState().GetIndex()), cmp.Compare(a.GetAddress(), b.GetAddress()))
	}
	for _, n := range slices.SortedFunc(maps.Values(learned), byIndex) {
		s, links := n.GetOrCreateState(), n.GetOrCreateLinks().Link
		var down, drained []string
		for _, key := range slices.Sorted(maps.Keys(links)) {
			l := links[key].GetState()
			neighbor := cmp.Or(learned[l.GetNeighbor()].GetState().GetName(), l.GetNeighbor())
			if l.GetOperStatus() != gen.Mrh_OperStatus_up {
				down = append(down, neighbor)
			}
			if l.GetDrained() {
				drained = append(drained, neighbor)
			}
		}
		rows = append(rows, row{
			optional(s.Name), number(s.Index), optional(n.Address), boolean(s.Reachable), boolean(s.HasCustomers),
			number(s.JoinedGroups), number(new(uint32(len(links)))), list(down), list(drained), list(s.Schemes),
		})
	}
	return rows
}
