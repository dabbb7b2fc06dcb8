//go:build linux

package forward

import (
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/thread"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// queueingNode returns a node with a send queue, whose cache holds the test header.
func queueingNode(t *testing.T) (n *testNode, startSendWorker func()) {
	s := testState()
	n = newTestNode(t, s)
	n.discard, n.sendQueue = true, newSendQueue()
	decisions, _ := s.Schemes[0].Decide(t.Context(), [][]byte{testHeader})
	n.view.schemes[testType].cache.Put(testHeader, decisions[0])
	out := expect.Value(n.newSender())(t)
	return n, func() { n.workers.Go(func() { thread.Run(func() { n.sendQueue.runSendWorker(out) }) }) }
}

// testFrames returns n frames, from hosts and from the core in turn. Each yields a copy on the link, and one for a receiver.
func testFrames(n int) []netdev.Frame {
	var frames []netdev.Frame
	another := ipv6Frame(testFlow.Group, packet.ProtoNone, 1) // the same datagram from both sides would be a loop
	for range n / 2 {
		frames = append(frames, netdev.Frame{Data: hostFrame(0), Ifindex: senderDevice}, netdev.Frame{Data: mrhFrame(testHeader, another), Ifindex: coreDevice})
	}
	return frames
}

func wantSent(t *testing.T, n *testNode, want int) {
	t.Helper()
	for _, port := range []fib.Port{1, n.view.customers["receiver"]} {
		if sent := n.counters.sent[port].read().Packets; sent != uint64(want) {
			t.Errorf("%d copies on port %d, want %d", sent, port, want)
		}
	}
}

func TestForwardingAllocatesNothing(t *testing.T) {
	for name, count := range map[string]int{"alone": 2, "with a send worker": netdev.ReceiveBatch} {
		t.Run(name, func(t *testing.T) {
			n, startSendWorker := queueingNode(t)
			startSendWorker()
			frames := testFrames(count)
			const runs = 100
			batch := func() {
				for _, f := range frames {
					f.Data[packet.EthernetLen+7] = 64 // the ingress lowers the hop limit in place, and a lower one would be a loop
				}
				n.reader.receive(frames)
				n.sendQueue.drain()
			}
			for range runs { // brings each buffer to its size
				batch()
			}
			if allocations := testing.AllocsPerRun(runs-1, batch); allocations != 0 {
				t.Errorf("%v allocations for each batch", allocations)
			}
			wantSent(t, n, 2*runs*count)
		})
	}
}

func TestAFullSendQueueHoldsUpTheReaderAndASet(t *testing.T) {
	n, startSendWorker := queueingNode(t)
	const batches = 3 * maxCopyBatches
	for range batches { // with no send worker, the reader must make its own room
		n.reader.receive(testFrames(netdev.ReceiveBatch))
	}
	if q := n.sendQueue; q.made != maxCopyBatches || q.isEmpty() {
		t.Errorf("%d batches, with %d copies", q.made, q.queued)
	}
	startSendWorker()
	n.swap(n.view, nil)
	wantSent(t, n, batches*netdev.ReceiveBatch)
}

func TestASendWorkerLeavesTheReadersCPUAndNoOtherThreadDoes(t *testing.T) {
	var before, after unix.CPUSet
	if err := unix.SchedGetaffinity(os.Getpid(), &before); err != nil {
		t.Fatal(err)
	}
	thread.Run(func() {
		for range 3 {
			cpu := currentCPU()
			if avoidCPU(cpu); (currentCPU() != cpu) != (runtime.NumCPU() > 1) {
				t.Errorf("on CPU %d of %d, after avoiding %d", currentCPU(), runtime.NumCPU(), cpu)
			}
		}
	})
	if err := unix.SchedGetaffinity(os.Getpid(), &after); err != nil || after != before {
		t.Errorf("the process has %d CPUs of %d: %v", after.Count(), before.Count(), err)
	}
}
