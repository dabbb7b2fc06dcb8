package harness

import (
	"net/netip"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// AwaitJoinHeard waits until every other node that keeps joins has heard that a member's hosts want a group.
func AwaitJoinHeard(tb testing.TB, nodes fleet.Fleet, member, group string) {
	tb.Helper()
	for name, client := range nodes {
		expect.Eventually(tb, name+" has heard that "+member+" wants "+group, func() bool {
			keepsJoins, heard := false, name == member
			for _, n := range expect.Value(client.Get(Context(tb), "/mrh/learned"))(tb).GetOrCreateMrh().GetOrCreateLearned().GetOrCreateNodes().Node {
				switch n.GetState().GetName() {
				case name:
					keepsJoins = n.GetState().GetHasCustomers()
				case member:
					heard = n.GetGroups().GetGroup(netip.MustParseAddr(group).String()) != nil
				}
			}
			return heard || !keepsJoins
		})
	}
}
