//go:build linux

package forward

import (
	"context"
	"slices"
	"testing"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

func TestPacketsThatComeDuringACallCostNoSecondOne(t *testing.T) {
	s, calls := testState(), 0
	s.Schemes[0].Decide = func(context.Context, [][]byte) ([]fib.Decision, fib.Drop) {
		calls++
		return []fib.Decision{{Copies: []fib.Copy{{Port: 1, Header: testHeader}}}}, fib.NoDrop
	}
	n, q := newTestNode(t, s), &missQueue{wake: make(chan struct{}, 1)}
	ip := mrhFrame(testHeader, hostFrame(0))[packet.EthernetLen:]
	// Two batches, as when the second packet comes while the plugin decides on the first.
	q.push([][]byte{ip})
	q.waiting = append(q.waiting, &packetList{slices.Clone(ip), []int{len(ip)}})

	n.workers.Go(func() {
		(&resolver{worker: n.reader, queue: q, routingType: testType, asked: map[string]int{}}).serve()
	})
	expect.Eventually(t, "both copies are sent", func() bool { return len(n.sentOn(coreDevice)) >= 2 })
	n.stop()
	n.workers.Wait()
	if sent := len(n.sentOn(coreDevice)); calls != 1 || sent != 2 {
		t.Errorf("%d calls, and %d copies", calls, sent)
	}
}
