//go:build linux

package e2e

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/base/thread"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

// sendPaced calls send in the background, perSecond times a second if one CPU can, and for a
// minute at most. It stays on the nth CPU, as veth keeps the order of packets only within one.
// The function that it returns stops it, and says how many calls it made in how long.
func sendPaced(t *testing.T, nth, perSecond int, send func(i int)) (stop func() (int, time.Duration)) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	var (
		sending sync.WaitGroup
		sent    int
		took    time.Duration
	)
	sending.Go(func() {
		thread.Run(func() {
			var all, one unix.CPUSet
			expect.NoError(t, unix.SchedGetaffinity(0, &all))
			for cpu, left := 0, nth%all.Count(); left >= 0; cpu++ {
				if all.IsSet(cpu) {
					one.Zero()
					one.Set(cpu)
					left--
				}
			}
			expect.NoError(t, unix.SchedSetaffinity(0, &one))
			for start := time.Now(); ctx.Err() == nil; took = time.Since(start) {
				if float64(sent) > took.Seconds()*float64(perSecond) {
					time.Sleep(100 * time.Microsecond)
					continue
				}
				send(sent)
				sent++
			}
		})
	})
	stop = func() (int, time.Duration) {
		cancel()
		sending.Wait()
		return sent, took
	}
	t.Cleanup(func() { stop() })
	return stop
}

func TestOtherSitesJoinAndLeaveUnnoticed(t *testing.T) {
	testenv.Long(t, "it waits for protocol timers")
	l := start(t, forward.Kernel, fork+treePerScheme("dynamic: true"))
	others := []string{"a", "b", "d"}
	for _, site := range others {
		quickTimers(t, l, site, "cust0")
	}
	for _, scheme := range schemes() {
		t.Run(scheme, func(t *testing.T) { testJoinsUnnoticed(t, l, scheme, others) })
	}
}

func testJoinsUnnoticed(t *testing.T, l *harness.Lab, scheme string, others []string) {
	const size, perSecond = 1250, 10_000 // 100 Mbit/s
	group := groupOf(scheme)
	viewer, tap, sender := l.Join(t, "c-host", group, anySource), l.TapHost(t, "c"), l.Sender(t, "in", group)
	sender.Size = size
	awaitEgresses(t, l, scheme, "c")
	var arrived, highest, late int
	watch := func() {
		for _, frame := range tap.DrainAll() {
			if len(frame) > size {
				number := int(binary.BigEndian.Uint32(frame[len(frame)-size:]))
				if number < highest {
					late++
				}
				arrived, highest = arrived+1, max(highest, number)
			}
		}
	}

	stop := sendPaced(t, 0, perSecond, func(int) { expect.NoError(t, sender.Send(t.Context(), 1, 0)) })
	for _, site := range others {
		other := l.Join(t, site+"-host", group, anySource)
		if !other.Await(harness.Context(t), 100) {
			t.Fatalf("the stream does not reach %s", site)
		}
		other.Close()
		expect.Eventually(t, site+" has left", func() bool { watch(); return slices.Equal(egressesOf(t, l, scheme), []string{"c"}) })
	}
	sent, took := stop()
	viewer.Await(harness.Context(t), sender.Sent())
	watch()
	t.Logf("%d datagrams at %.0f Mbit/s: %d lost, %d out of order", sent, float64(8*size*sent)/took.Seconds()/1e6, sent-arrived, late)
	expect.Named(t, "datagrams on the viewer's link", arrived, sent)
	expect.Named(t, "distinct datagrams at the viewer", viewer.Tally().Distinct, sent)
	expect.Named(t, "datagrams out of order", late, 0)
}

// distinctFrames returns n frames with different flexbits headers, each of which leaves on every branch.
func (h *hubNode) distinctFrames(t *testing.T, n int) [][]byte {
	frames, seen, codec := make([][]byte, n), map[string]bool{}, h.codec("flexbits")
	subsets := 1<<h.Leaves - 1
	for i := range frames {
		var egresses []string
		for branch, rest := 1, i; branch <= h.Branches; branch, rest = branch+1, rest/subsets {
			for leaf := range h.Leaves {
				if (rest%subsets+1)>>leaf&1 != 0 {
					egresses = append(egresses, isolated.Leaf(branch, leaf+1))
				}
			}
		}
		header := expect.Value(codec.Arriving(egresses))(t)[0]
		frames[i], seen[string(header)] = h.up.Frame(header, datagram6), true
	}
	expect.Named(t, "distinct headers", len(seen), n)
	return frames
}

func TestNewNIFTEntriesCostOtherHeadersNothing(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	const headers, perSecond, entries, fanOut = 100_000, 300_000, 10, 2
	h := startHubWith(t, harness.KernelForwarder, fanOut, 9, 1)
	frames := h.distinctFrames(t, headers)
	received := func(link int) (n uint64) {
		expect.NoError(t, h.network.Outside.Device(fmt.Sprint("link", link), func(l netlink.Link) error {
			n = l.Attrs().Statistics.RxPackets
			return nil
		}))
		return n
	}
	before := []uint64{received(1), received(2)}

	const batch, senders = 100, 2 // one slow CPU cannot send that fast
	var stops []func() (int, time.Duration)
	for n, own := range slices.Collect(slices.Chunk(frames, headers/senders)) {
		stops = append(stops, sendPaced(t, n, perSecond/senders/batch, func(i int) { h.up.Send(t, own[i*batch%len(own):][:batch]...) }))
	}
	awaitMore := func(n uint64) {
		enough := received(1) + n
		expect.Eventually(t, "the stream goes on", func() bool { return received(1) >= enough })
	}
	awaitMore(headers)
	via := h.network.Config.Links[0]
	for i := range entries {
		h.set(t, harness.Update(fmt.Sprintf("/mrh/nift/entry[index=%d]/config", 100+i),
			fmt.Sprintf(`{"next-hop-address":%q,"next-hop-index":%d}`, via.NeighborAddress, via.NeighborIndex)))
		awaitMore(headers / 2)
	}
	var (
		sent uint64
		rate float64
	)
	for _, stop := range stops {
		batches, took := stop()
		sent, rate = sent+uint64(batches*batch), rate+float64(batches*batch)/took.Seconds()
	}
	expect.Eventually(t, "the last packet has arrived", func() bool {
		return received(fanOut)-before[fanOut-1] >= sent || len(h.drops(t)) > 0
	})
	time.Sleep(harness.StrayWait) // for a duplicate to turn up

	links := expect.Value(h.Client.Get(harness.Context(t), "/mrh/links"))(t).GetMrh().GetLinks()
	copies := func(link int) uint64 { return links.GetLink(uint16(link)).GetState().GetCounters().GetPackets() }
	t.Logf("%d packets at %.0f a second: %d lost", sent, rate, sent-copies(1))
	for link := 1; link <= fanOut; link++ {
		expect.Named(t, fmt.Sprint("copies on link ", link), copies(link), sent)
		// The neighbor also counts the few packets of the router's own stack.
		if got := received(link) - before[link-1]; got < sent {
			t.Errorf("the neighbor on link %d got %d of %d packets", link, got, sent)
		}
	}
	expect.Named(t, "drops", h.drops(t), nil)
	expect.Named(t, "packets that reached user space", h.state(t).GetState().GetCounters().GetSocketPackets(), 0)
}
