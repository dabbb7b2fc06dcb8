//go:build linux

package e2e

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

func TestDatapathsEmitTheSameBytes(t *testing.T) {
	hub := func(d harness.Decider) *hubNode { return startHubWith(t, d, 20, 5, 2) }
	forwarders, kernel, socket, uncached := hub(harness.KernelForwarder), hub(harness.KernelCache), hub(harness.SocketCache), hub(harness.KernelCache)
	uncached.set(t, harness.Update("/mrh/node/config/cache-size", "0"))
	random := rand.New(rand.NewPCG(1, 2))

	var (
		fromCore, fromHost [][]byte
		trees              []gnmiclient.Op
		copies             int
	)
	for i := range 100 {
		codec, density := kernel.codecs[i%len(kernel.codecs)], random.Float64()*random.Float64()
		egresses := slices.DeleteFunc(append(kernel.allLeaves(20), "hub"), func(string) bool { return random.Float64() > density })
		egresses = append(slices.DeleteFunc(egresses, func(e string) bool { return e == "b1.1" }), "b1.1")
		source, group := source6, netip.MustParseAddr(fmt.Sprintf("ff1e::%x", i))
		if random.IntN(2) == 0 {
			source, group = source4, netip.AddrFrom4([4]byte{239, 128, 0, byte(i)})
		}
		size := random.IntN(1 + random.IntN(1400))
		datagram := harness.Datagram(source, group, make([]byte, size))

		frames, n := kernel.transit(t, codec, egresses, datagram)
		leaving, err := codec.Leaving(egresses)
		expect.NoError(t, err)
		const otherCustomer = 1
		fromCore, copies = append(fromCore, frames...), copies+n+len(leaving)+otherCustomer
		// It is another datagram, or the node would take it for the one that it has delivered there, and drop it as a loop.
		fromHost = append(fromHost, kernel.taps["cust0"].Multicast(harness.Datagram(source, group, slices.Repeat([]byte{1}, size+1))))
		list, _ := json.Marshal(egresses)
		trees = append(trees, harness.Update(fmt.Sprintf("/mrh/trees/tree[name=t%d]/config", i),
			fmt.Sprintf(`{"group":%q,"scheme":%q,"egresses":%s}`, group, codec.Info.Name, list)))
	}

	run := func(h *hubNode) map[string][]string {
		h.send(t, h.Upstream(), fromCore...)
		h.send(t, "cust0", fromHost...)
		return h.output(t, copies)
	}
	for _, h := range []*hubNode{forwarders, kernel, socket, uncached} {
		h.set(t, trees...)
	}
	want := run(socket)
	expect.Named(t, "the socket datapath from its cache", run(socket), want)
	expect.Named(t, "the kernel forwarders", run(forwarders), want)
	expect.Named(t, "packets that the kernel forwarders left to user space", forwarders.state(t).GetState().GetCounters().GetSocketPackets(), 0)
	expect.Named(t, "a cache of size 0", run(uncached), want)
	expect.Named(t, "a cache of size 0, again", run(uncached), want)
	expect.Named(t, "decisions held with size 0", uncached.state(t).GetState().GetCache().GetEntries(), 0)
	expect.Named(t, "the kernel datapath's misses", run(kernel), want)

	kernel.warmUp(t, fromCore...)
	before := kernel.state(t).GetState().GetCounters().GetSocketPackets()
	expect.Named(t, "the kernel datapath", run(kernel), want)
	expect.Named(t, "packets that left the kernel", kernel.state(t).GetState().GetCounters().GetSocketPackets()-before, 0)
}

// padded returns a flexbits header of the given length: padding stands before the sub-tree.
func padded(header []byte, length int) []byte {
	header = slices.Insert(slices.Clone(header), 8, make([]byte, length-len(header))...)
	header[1] = byte(length/8 - 1)
	return header
}

func TestKernelLimits(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	for _, decider := range []harness.Decider{harness.KernelForwarder, harness.KernelCache} {
		t.Run(string(decider), func(t *testing.T) {
			testKernelLimits(t, startHubWith(t, decider, 65, 1, 1), startHub(t, forward.Socket, 65, 1, 1))
		})
	}
}

func testKernelLimits(t *testing.T, kernel, socket *hubNode) {
	for _, c := range []struct {
		length, fanOut int
		inKernel       bool
	}{
		{48, 7, true}, {48, 8, true}, {56, 5, true}, {104, 16, true}, {112, 7, true}, {264, 64, true}, {488, 64, true},
		{496, 1, false}, {2048, 3, false}, {24, 65, false},
	} {
		t.Run(fmt.Sprintf("%d bytes to %d links", c.length, c.fanOut), func(t *testing.T) {
			headers, err := kernel.codec("flexbits").Arriving(kernel.allLeaves(c.fanOut))
			expect.NoError(t, err)
			frame := kernel.up.Frame(padded(headers[0], c.length), datagram6)
			socket.send(t, socket.Upstream(), frame)
			want := socket.output(t, c.fanOut)
			expect.Named(t, "links used", len(want), c.fanOut)

			if c.inKernel {
				kernel.warmUp(t, frame)
			} else {
				kernel.send(t, kernel.Upstream(), frame)
				expect.Named(t, "the first copies", kernel.output(t, c.fanOut), want)
			}
			before := kernel.state(t).GetState().GetCounters()
			kernel.send(t, kernel.Upstream(), frame)
			expect.Named(t, "copies", kernel.output(t, c.fanOut), want)
			after := kernel.state(t).GetState().GetCounters()
			expect.Named(t, "stayed in the kernel", after.GetKernelPackets() > before.GetKernelPackets(), c.inKernel)
			expect.Named(t, "counted as beyond its limits", after.GetBeyondKernelLimits() > before.GetBeyondKernelLimits(), !c.inKernel)
		})
	}

	t.Run("a tree of 65 packets", func(t *testing.T) {
		list, _ := json.Marshal(kernel.allLeaves(65))
		var outputs []map[string][]string
		for _, h := range []*hubNode{kernel, socket} {
			h.set(t, harness.Update("/mrh/trees/tree[name=wide]/config", fmt.Sprintf(`{"group":%q,"egresses":%s}`, group6, list)))
			h.send(t, "cust0", h.taps["cust0"].Multicast(datagram6))
			outputs = append(outputs, h.output(t, 65))
		}
		expect.Named(t, "copies", outputs[0], outputs[1])
	})
}

func TestTheKernelDeliversToManyCustomerInterfaces(t *testing.T) {
	testenv.Long(t, "it has many devices")
	const customers = 130
	h := startHub(t, forward.Kernel, 1, 1, customers)
	h.set(t, harness.Update("/mrh/trees/tree[name=t]/config", fmt.Sprintf(`{"group":%q,"egresses":["b1.1"]}`, group6)))
	frames, copies := h.transit(t, h.codecs[0], []string{"hub"}, datagram6)
	h.send(t, h.Upstream(), frames...)
	delivered := h.output(t, copies)
	h.send(t, "cust70", h.taps["cust70"].Multicast(harness.Datagram(source6, netip.MustParseAddr(group6), []byte("another"))))
	fromHost := h.output(t, customers)
	for i := range customers {
		name := fmt.Sprint("cust", i)
		want := (&harness.Tap{MAC: isolated.RouterMAC(h.network.Position(name))}).Multicast(datagram6)
		expect.Named(t, "from the core to "+name, delivered[name], []string{hex.EncodeToString(want)})
		expect.Named(t, "from a host to "+name, len(fromHost[name]) == 1, i != 70)
	}
	expect.Named(t, "packets that left the kernel", h.state(t).GetState().GetCounters().GetSocketPackets(), 0)
}

func TestNoStaleDecisionAfterASet(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	harness.EachDecider(t, func(t *testing.T, decider harness.Decider) {
		h := startHubWith(t, decider, 3, 1, 1)
		frames, _ := h.transit(t, h.codec("flexbits"), []string{"b1.1"}, datagram6)
		marked := func(round int) []byte {
			frame := slices.Clone(frames[0])
			frame[len(frame)-1] = byte(round)
			return frame
		}
		// Other packets with the same header keep the node deciding on it, and installing it in the kernel, throughout.
		ctx, stop := context.WithTimeout(t.Context(), 2*expect.Timeout)
		var background sync.WaitGroup
		defer background.Wait()
		defer stop()
		background.Go(func() {
			for noise := marked(0); ctx.Err() == nil; time.Sleep(100 * time.Microsecond) {
				h.up.Send(t, noise)
			}
		})

		for round := 1; round <= 30; round++ {
			link := h.network.Config.Links[round%3]
			h.set(t, gnmiclient.Replace("/mrh/nift/entry[index=1]/config",
				fmt.Appendf(nil, `{"next-hop-address":%q,"next-hop-index":%d}`, link.NeighborAddress, link.NeighborIndex)))
			const n = 20
			h.up.Send(t, slices.Repeat([][]byte{marked(round)}, n)...)
			got := map[string]int{}
			expect.Eventually(t, "the marked packets have left", func() bool {
				for name, w := range h.taps {
					for _, frame := range w.Drain() {
						if frame[len(frame)-1] == byte(round) {
							got[name]++
						}
					}
				}
				return got["link1"]+got["link2"]+got["link3"] >= n
			})
			expect.Named(t, "links taken", got, map[string]int{link.Interface: n})
		}
	})
}

func TestTheCacheIsBounded(t *testing.T) {
	const size = 16
	h := startHubWith(t, harness.KernelCache, 1, 10, 1)
	h.set(t, harness.Update("/mrh/node/config/cache-size", fmt.Sprint(size)))
	frameFor := func(subset int) []byte {
		var egresses []string
		for l := range h.Leaves {
			if subset>>l&1 != 0 {
				egresses = append(egresses, isolated.Leaf(1, l+1))
			}
		}
		frames, _ := h.transit(t, h.codec("flexbits"), egresses, datagram6)
		return frames[0]
	}
	for subset := 1; subset <= 10*size; subset++ {
		h.send(t, h.Upstream(), slices.Repeat([][]byte{frameFor(subset)}, 3)...)
	}
	expect.Named(t, "copies", len(h.output(t, 30*size)["link1"]), 30*size)
	cache := h.state(t).GetState().GetCache()
	expect.Named(t, "entries", []uint32{cache.GetEntries(), max(cache.GetKernelEntries(), size)}, []uint32{size, size})
	h.warmUp(t, frameFor(1000)) // a new header in use pushes idle ones out of the kernel
}

// A node that finds its receive ring full hands copies to its send workers, and uses its transmit rings.
func TestABurstLeavesWholeAndInOrder(t *testing.T) {
	const fanOut, burst = 4, 1500
	h := startHub(t, forward.Socket, fanOut, 1, 1)
	headers, err := h.codec("rbs").Arriving(h.allLeaves(fanOut))
	expect.NoError(t, err)
	h.send(t, h.Upstream(), h.up.Frame(headers[0], datagram6))
	h.output(t, fanOut)

	random := rand.New(rand.NewPCG(1, 3))
	for round := 1; round <= 3; round++ {
		var datagrams [][]byte
		suspend(t, h.PID())
		for i := range burst {
			size := 4 + random.IntN(1400)
			if i%500 == 499 {
				size = 5000 // too long for a ring's slot
			}
			datagrams = append(datagrams, harness.Datagram(source6, netip.MustParseAddr(group6), binary.BigEndian.AppendUint32(make([]byte, size), uint32(i))))
			h.up.Send(t, h.up.Frame(headers[0], datagrams[i]))
		}
		expect.NoError(t, syscall.Kill(h.PID(), syscall.SIGCONT))

		for link := 1; link <= fanOut; link++ {
			frames := h.taps[fmt.Sprint("link", link)].Await(t, burst)
			if !slices.EqualFunc(frames, datagrams, bytes.HasSuffix) {
				t.Fatalf("round %d: the %d copies on link %d are not the burst", round, len(frames), link)
			}
			expect.Eventually(t, "the link has counted its copies", func() bool {
				root, err := h.Client.Get(harness.Context(t), "/mrh/links")
				expect.NoError(t, err)
				return root.GetMrh().GetLinks().GetLink(uint16(link)).GetState().GetCounters().GetPackets() == uint64(1+round*burst)
			})
		}
	}
}
