package flows_test

import (
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
)

func newTable() *flows.Table {
	return flows.NewTable(flows.Events{TakeChanges: func() {}, IsFollowed: func() {}})
}

func flow(n int) fib.Flow {
	return fib.Flow{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.AddrFrom4([4]byte{239, byte(n >> 16), byte(n >> 8), byte(n)})}
}

func from(ifindex int, host byte) flows.Host {
	return flows.Host{Ifindex: ifindex, MAC: [6]byte{5: host}}
}

// answered returns the flows that wait for no controller.
func answered(table *flows.Table) map[fib.Flow][]string {
	all := map[fib.Flow][]string{}
	for _, s := range table.Save() {
		if nodes, is := table.Answer(s.Flow); is {
			all[s.Flow] = nodes
		}
	}
	return all
}

func TestNeitherAHostNorALANCanTakeAllTheRoom(t *testing.T) {
	table, next := newTable(), 0
	fill := func(h flows.Host) (started int) {
		for ; table.Start(flow(next), h); next++ {
			started++
		}
		return started
	}
	expect.Named(t, "flows of a host", fill(from(1, 1)), flows.MaxOfHost)
	expect.Named(t, "flows of its neighbor", fill(from(1, 2)), flows.MaxOfDevice-flows.MaxOfHost)
	expect.Named(t, "flows of another LAN", fill(from(2, 1)), (flows.Max-flows.MaxOfDevice)/2)
	total := flows.MaxOfDevice + (flows.Max-flows.MaxOfDevice)/2
	for device := 3; device < 20; device++ {
		total += fill(from(device, 1))
	}
	expect.Named(t, "flows of all", total, flows.Max)
	expect.Named(t, "a further flow", table.Start(flow(next), from(20, 1)), false)
	expect.Named(t, "a present flow", table.Start(flow(0), from(1, 1)), true)

	table.Expire(time.Now().Add(flows.IdleTimeout), nil, false)
	expect.Named(t, "flows of the host, later", fill(from(1, 1)), flows.MaxOfHost)
}

func TestWithoutAControllerAFlowWaitsForNothing(t *testing.T) {
	table := newTable()
	table.Start(flow(1), from(1, 1))
	expect.Named(t, "started", table.TakeChanges(), map[fib.Flow]bool{flow(1): true})
	expect.Named(t, "answered", len(answered(table)), 1)
	table.Start(flow(1), from(1, 1))
	expect.Named(t, "a second datagram", len(table.TakeChanges()), 0)
	table.Expire(time.Now().Add(flows.IdleTimeout), nil, false)
	expect.Named(t, "ended", table.TakeChanges(), map[fib.Flow]bool{flow(1): false})
}

func TestAFlowWaitsForItsAnswerButNotForever(t *testing.T) {
	table := newTable()
	follower := table.Follow()
	for n := range 3 {
		table.Start(flow(n), from(1, 1))
	}
	_, started, err := follower.Next(t.Context())
	expect.NoError(t, err)
	expect.Named(t, "started and answered", []int{len(started), len(answered(table))}, []int{3, 0})

	follower.Answer(map[fib.Flow][]string{flow(0): {"a"}, flow(9): {"b"}})
	expect.Named(t, "answers", answered(table), map[fib.Flow][]string{flow(0): {"a"}})

	table.Expire(time.Now().Add(time.Second), nil, true)
	table.Start(flow(3), from(1, 1))
	expect.Named(t, "flows once the controller has stalled", len(answered(table)), 4)
	expect.Named(t, "followed then", table.IsFollowed(), false)

	follower.Answer(nil)
	table.Start(flow(4), from(1, 1))
	expect.Named(t, "flows once it answers again", len(answered(table)), 4)
	follower.Close()
	expect.Named(t, "flows without a controller", len(answered(table)), 5)
}

func TestASilentFlowEndsIfItCouldStartAgain(t *testing.T) {
	table := newTable()
	busy, quiet, unwanted := flow(1), flow(2), flow(3)
	table.Restore([]flows.Saved{{Flow: busy, Joined: []string{"a"}}, {Flow: quiet, Joined: []string{"a"}}, {Flow: unwanted}})
	now := time.Now()
	wait := func() []fib.Flow {
		now = now.Add(flows.IdleTimeout)
		table.Expire(now, map[fib.Flow]bool{busy: true}, true)
		return slices.SortedFunc(maps.Keys(answered(table)), func(a, b fib.Flow) int { return a.Group.Compare(b.Group) })
	}
	expect.Named(t, "without a controller", wait(), []fib.Flow{busy, quiet})

	follower := table.Follow()
	_, started, err := follower.Next(t.Context())
	expect.NoError(t, err)
	expect.Named(t, "the last answers", started, map[fib.Flow][]string{busy: {"a"}, quiet: {"a"}})
	expect.Named(t, "with one", wait(), []fib.Flow{busy})
	ended, _, err := follower.Next(t.Context())
	expect.NoError(t, err)
	expect.Named(t, "ended", ended, []fib.Flow{quiet})
}

func TestOnlyTheNewestControllerIsHeeded(t *testing.T) {
	table := newTable()
	table.Start(flow(1), from(1, 1))
	first, second := table.Follow(), table.Follow()
	second.Answer(map[fib.Flow][]string{flow(1): {"new"}})
	first.Answer(map[fib.Flow][]string{flow(1): {"old"}})
	_, _, err := first.Next(t.Context())
	expect.Error(t, err, "another controller")
	first.Close()
	expect.Named(t, "followed", table.IsFollowed(), true)
	expect.Named(t, "joined", answered(table)[flow(1)], []string{"new"})
}
