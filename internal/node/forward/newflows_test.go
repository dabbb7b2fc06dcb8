//go:build linux

package forward

import (
	"maps"
	"testing"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
)

func TestDatagramsThatWaitedForTheirTreeLeaveFirstAndInOrder(t *testing.T) {
	withTree := testState()
	withTree.NewFlows = flows.NewTable(flows.Events{Answers: func() {}, IsFollowed: func() {}})
	waiting := withTree
	waiting.Trees = maps.All(map[fib.Range]*fib.Tree{fib.Flow{Group: testFlow.Group}.Range(): nil})
	n := newTestNode(t, waiting)
	send := func(numbers ...byte) {
		for _, number := range numbers {
			n.receive(senderDevice, ipv6Frame(testFlow.Group, packet.ProtoUDP, 0, 1, 0, 1, 0, 9, 0, 0, number))
		}
	}
	sent := func() (numbers []byte) {
		for _, frame := range n.sentOn(coreDevice) {
			numbers = append(numbers, frame[len(frame)-1])
		}
		return numbers
	}

	send(1, 2, 3)
	expect.Named(t, "without a tree", sent(), nil)
	n.install(t, withTree)
	send(4, 5)
	expect.Named(t, "with one", sent(), []byte{1, 2, 3, 4, 5})
}
