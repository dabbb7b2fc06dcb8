//go:build linux

package forward

import (
	"net/netip"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

func TestAPolicerKeepsToItsRateAndItsSize(t *testing.T) {
	var p policer
	now, greedy, admitted := time.Unix(1e9, 0), policedSender{1, testFlow.Source}, 0
	for range 10_000 { // ten times its rate, for a second
		if now = now.Add(100 * time.Microsecond); p.admit(greedy, time.Millisecond, now) {
			admitted++
		}
	}
	expect.Named(t, "a second's worth and a burst", admitted, 1100)

	other := netip.MustParseAddr("192.0.2.1")
	for range 2 * netdev.MaxPolicedSenders {
		if other = other.Next(); !p.admit(policedSender{1, other}, time.Millisecond, now) {
			t.Fatal(other, "is refused its first datagram")
		}
	}
	expect.Named(t, "senders", len(p.paidUntil), netdev.MaxPolicedSenders)
}
