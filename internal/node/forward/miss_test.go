//go:build linux

package forward

import (
	"encoding/binary"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

func TestTheMissQueueIsBoundedAndKeepsOrder(t *testing.T) {
	for size, room := range map[int]int{100: 16384, 4096: 8 << 20 / 4096} {
		q := &missQueue{wake: make(chan struct{}, 1)}
		for range 2 { // the second time in reused memory
			packets := make([][]byte, room+7)
			for i := range packets {
				packets[i] = binary.BigEndian.AppendUint32(make([]byte, size-4), uint32(i))
			}
			if refused, _ := q.push(packets); refused != 7 || len(q.wake) != 1 {
				t.Fatalf("packets of %d bytes: %d refused, %d wake-ups", size, refused, len(q.wake))
			}
			<-q.wake
			next := 0
			for l := q.exchange(nil); l != nil; l = q.exchange(l) {
				for p := range l.all() {
					if got := binary.BigEndian.Uint32(p[size-4:]); len(p) != size || int(got) != next {
						t.Fatalf("packet %d of %d bytes came in place of %d", got, len(p), next)
					}
					next++
				}
			}
			if next != room {
				t.Errorf("%d packets of %d bytes came out, want %d", next, size, room)
			}
		}
	}
}

func TestAPacketFollowsThoseThatWaitedForASlowPlugin(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newTestNode(t, testState())
		s, frame := n.view.schemes[testType], mrhFrame(testHeader, hostFrame(0))
		s.queue = &missQueue{wake: make(chan struct{}, 1)} // nobody serves it, so the first packet stays there
		n.receive(coreDevice, frame)

		time.Sleep(2 * maxFollowTime)
		m, _ := packet.ParseMRH(frame[packet.EthernetLen:])
		s.cache.PutAll([][]byte{m.Header}, []fib.Decision{{Copies: []fib.Copy{{Port: 1, Header: testHeader}}}})
		n.receive(coreDevice, frame)
		expect.Named(t, "packets that overtook", len(n.sentOn(coreDevice)), 0)

		time.Sleep(maxFollowTime)
		n.receive(coreDevice, frame)
		expect.Named(t, "packets that no longer followed", len(n.sentOn(coreDevice)), 1)
	})
}
