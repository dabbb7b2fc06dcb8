//go:build linux

package forward

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
)

// dynamicStates returns testState before and after the test flow has got its tree.
func dynamicStates(senderRate uint64) (waiting, withTree State) {
	withTree = testState()
	withTree.NewFlows = flows.NewTable(flows.Events{TakeChanges: func() {}, IsFollowed: func() {}})
	withTree.Interfaces[senderDevice-1].SenderRate = senderRate
	waiting = withTree
	waiting.Trees = Trees{fib.Flow{Group: testFlow.Group}.Range(): DynamicRange}
	return waiting, withTree
}

func TestDatagramsThatWaitedForTheirTreeLeaveFirstAndInOrder(t *testing.T) {
	waiting, withTree := dynamicStates(0)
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

func TestDatagramsThatWaitedCountOnceTowardTheirSendersRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const datagrams, interval = 30, 10 * time.Millisecond
		frame := hostFrame(960)
		waiting, withTree := dynamicStates(1e6) // the sender needs 0.8 of it
		n := newTestNode(t, waiting)
		for range datagrams {
			n.receive(senderDevice, frame)
			time.Sleep(interval)
		}
		n.install(t, withTree)
		expect.Named(t, "sent", len(n.sentOn(coreDevice)), datagrams)

		n.receive(senderDevice, slices.Repeat([][]byte{frame}, datagrams)...)
		expect.Named(t, "dropped of a burst above the rate", n.drops(fib.DropSenderRate), 17)
	})
}

func TestOneHostCannotFillTheWaitQueueAndNoDatagramWaitsForever(t *testing.T) {
	n, megabyte := newTestNode(t, testState()), make([]byte, 1<<20)
	key := waitKey{lan.Key{Flow: testFlow, Direction: lan.In}, senderDevice}
	for round := range uint64(2) {
		held := 0
		for n.waiting.add(key, megabyte, netdev.MAC{1}, true) {
			held++
		}
		expect.Named(t, "megabytes", held, 8)
		expect.Named(t, "its neighbor", n.waiting.add(key, []byte{0}, netdev.MAC{2}, true), true)
		n.ExpireWaiting(time.Now())
		expect.Named(t, "dropped at once", n.drops(fib.DropPluginUnavailable), round*9)
		n.ExpireWaiting(time.Now().Add(waitTimeout))
		expect.Named(t, "dropped later", n.drops(fib.DropPluginUnavailable), round*9+9)
	}
}
