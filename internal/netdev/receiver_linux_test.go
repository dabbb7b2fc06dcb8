package netdev

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

// A frame too long for a slot ends a batch, so a short batch does not mean an idle link.
func TestAReceiverSaysWhetherABatchLeftFramesBehind(t *testing.T) {
	ns := newNamespace(t)
	e := openTestDevice(t, ns, "wire", 9000, 9000)
	var r *Receiver
	expect.NoError(t, ns.Do(func() (err error) { r, err = openReceiver(testEtherType, program{accept}, 64); return err }))
	t.Cleanup(r.Close)

	const n = 3
	frame := append([]byte{0: 1, etherTypeAt: testEtherType >> 8, testEtherType & 0xff}, make([]byte, 4000)...)
	send := func() error {
		return unix.Sendto(e.tap, frame, 0, &unix.SockaddrLinklayer{Ifindex: e.ifindex, Protocol: afpacket.NetworkOrder(testEtherType)})
	}
	for range n {
		expect.NoError(t, send())
	}
	behind, batches := make(chan bool, n+1), 0
	go r.Run(func([]Frame) {
		if batches++; batches == n { // a frame that comes later is not left behind
			_ = send()
		}
		behind <- r.Behind()
	})
	for i := 1; i <= n; i++ {
		if got := <-behind; got != (i < n) {
			t.Errorf("after batch %d of %d, behind is %t", i, n, got)
		}
	}
}
