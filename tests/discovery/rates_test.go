//go:build linux

package discovery_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// sendSegmented sends n datagrams of a stream with one system call.
func sendSegmented(t *testing.T, s *harness.Stream, n int) {
	var data []byte
	for range n {
		data = append(data, s.Next()...)
	}
	_, _, err := s.Conn.WriteMsgUDP(data, harness.SegmentOption(s.Size), nil)
	expect.NoError(t, err)
}

func TestASenderIsHeldToItsRate(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		const size, perSecond = 1000, 100 // datagrams, with their headers, at 800 kbit/s
		c := newCampus(t)
		c.chain("a", "b")
		c.start("a b", "--datapath", string(datapath))
		c.agree("a b", 1)
		a := c.nodes["a"]
		greedy, modest := c.stream("239.1.1.1", "a", "b"), c.stream("ff3e::1", "a", "b")
		greedy.Size = size - 20 - 8
		greedy.Deliver(t, 1, host("b"))
		a.Set(t, harness.Update("/mrh/node/config/sender-rate", `"800 kbit/s"`))

		start, delivered := time.Now(), func() int { return greedy.Receivers[host("b")].Tally().Distinct }
		for range 20 {
			sendSegmented(t, greedy, 5)
			expect.NoError(t, greedy.Send(t.Context(), 5, 0))
			expect.NoError(t, modest.Send(t.Context(), 1, 0))
		}
		modest.Lossless(t, host("b"))
		expect.Eventually(t, "each datagram is delivered or counted", func() bool { return delivered()+int(a.Drops(t)["sender-rate"]) == greedy.Sent() })
		const burst, oneSend, clockTick = perSecond / 10, 5, 1
		if got, most := delivered()-1, int(time.Since(start).Seconds()*perSecond)+burst+oneSend+clockTick; got < burst || got > most {
			t.Errorf("%d datagrams passed, want %d to %d", got, burst, most)
		}

		a.Set(t, harness.Update("/mrh/interfaces/interface[name=lan]/config/sender-rate", `"unlimited"`))
		greedy.Deliver(t, 200, host("b"))
		err := a.Client.Set(t.Context(), harness.Update("/mrh/node/config/sender-rate", `"20 MB"`))
		expect.Contains(t, fmt.Sprint(err), "sender-rate", "20 Mbit/s")
	})
}

func TestTheManualsQdiscProtectsOneFeed(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		c := newCampus(t)
		c.chain("a", "b")
		c.start("a b", "--datapath", string(datapath))
		c.agree("a b", 1)
		c.awaitLosses("a b", nil)
		commands := regexp.MustCompile(`(?m)^tc .*`).FindAllString(expect.File(t, testenv.Path("docs", "reference", "loss.md")), -1)
		c.Machine("a").Run(t, "%s", strings.Join(commands, "; "))

		protected, bulk := c.stream("239.1.1.1", "a", "b"), c.stream("239.1.1.2", "a", "b")
		protected.Size, bulk.Size = 1000, 1000
		expect.NoError(t, ipv4.NewConn(protected.Conn).SetTOS(0xb8))
		bulk.Deliver(t, 1, host("b"))
		overflows := regexp.MustCompile(`dropped \d{3}`)
		expect.Eventually(t, "the queue overflows", func() bool {
			for range 10 {
				sendSegmented(t, bulk, 50)
				expect.NoError(t, bulk.Send(t.Context(), 50, 0))
				expect.NoError(t, protected.Send(t.Context(), 2, 0))
				protected.Lossless(t, host("b"))
			}
			return overflows.MatchString(c.Machine("a").Run(t, "tc -s qdisc show dev eth2"))
		})
		c.awaitMissing(bulk, "b")
	})
}
