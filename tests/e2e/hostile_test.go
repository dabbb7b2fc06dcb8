//go:build linux

package e2e

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

// withOptions puts a Destination Options header before a frame's routing header.
func withOptions(frame []byte) []byte {
	const payloadAt = 14 + 40
	frame = slices.Insert(slices.Clone(frame), payloadAt, 43, 0, 1, 4, 0, 0, 0, 0)
	frame[14+6] = 60
	binary.BigEndian.PutUint16(frame[14+4:], uint16(len(frame)-payloadAt))
	return frame
}

func TestEachDropHasItsReason(t *testing.T) {
	harness.EachDecider(t, func(t *testing.T, decider harness.Decider) {
		h := startHubWith(t, decider, 2, 1, 1)
		frameTo := func(scheme string, datagram []byte, egresses ...string) []byte {
			frames, _ := h.transit(t, h.codec(scheme), egresses, datagram)
			return frames[0]
		}
		changed := func(frame []byte, at int, value byte) []byte {
			frame = slices.Clone(frame)
			frame[at] = value
			return frame
		}
		both, local := frameTo("flexbits", datagram6, "b1.1", "b2.1"), frameTo("flexbits", datagram6, "hub")
		fromCustomer := slices.Concat([]byte(isolated.RouterMAC(h.network.Position("cust0"))), both[6:])
		toInterior := changed(fromCustomer, 14+39, 1)
		want := map[string]uint64{}
		checkDrop := func(reason, device string, frame []byte, copies int) {
			t.Helper()
			const times = 5 // so that the kernel datapath handles the later ones
			for range times {
				h.send(t, device, frame)
			}
			want[reason] += times
			expect.Named(t, "links used despite "+reason, len(h.output(t, copies*times)), copies)
			expect.Named(t, "drops", h.drops(t), want)
		}

		up := h.Upstream()
		checkDrop("mrh-from-customer", "cust0", fromCustomer, 0)
		checkDrop("mrh-from-customer", "cust0", toInterior, 0)
		checkDrop("mrh-from-customer", "cust0", withOptions(toInterior), 0)
		checkDrop("malformed-packet", "cust0", slices.Insert(slices.Clone(toInterior), 12, 0x81, 0, 0, 0, 0x88, 0xa8, 0, 0), 0)
		checkDrop("malformed-packet", up, both[:len(both)-1], 0)
		checkDrop("malformed-packet", up, withOptions(both), 0)
		checkDrop("malformed-packet", up, changed(local, 14+40, 17), 0)
		checkDrop("malformed-header", up, changed(both, 14+40+3, 0x20), 0)
		checkDrop("hop-limit-exceeded", up, changed(frameTo("flexbits", datagram6, "b1.1", "hub"), 14+7, 1), 1)
		checkDrop("not-routable", up, frameTo("flexbits", harness.Datagram(source6, source6.Next(), nil), "hub"), 0)
		checkDrop("not-routable", up, frameTo("flexbits", harness.Datagram(source6, netip.MustParseAddr("ff02::1"), nil), "hub"), 0)

		h.set(t, harness.Update("/mrh/schemes/scheme[name=rbs]/config/enabled", "false"))
		checkDrop("scheme-disabled", up, frameTo("rbs", datagram6, "b1.1"), 0)
		h.set(t, harness.Update("/mrh/interfaces/interface[name=cust0]/membership/config/enabled", "true"))
		checkDrop("no-receiver", up, local, 0)

		await := func(what string, holds func(*gen.Mrh_Mrh) bool) {
			expect.Eventually(t, what, func() bool {
				root, err := h.Client.Get(harness.Context(t), "/mrh/links", "/mrh/interfaces")
				return err == nil && holds(root.GetMrh())
			})
		}
		link2 := func(m *gen.Mrh_Mrh) *gen.Mrh_Mrh_Links_Link_State { return m.GetLinks().GetLink(2).GetState() }
		expect.NoError(t, h.network.Router.Device("link2", func(l netlink.Link) error { return netlink.LinkSetMTU(l, 1280) }))
		await("the MTU is known", func(m *gen.Mrh_Mrh) bool { return m.GetInterfaces().GetInterface("link2").GetState().GetMtu() == 1280 })
		checkDrop("too-big", up, frameTo("flexbits", harness.Datagram(source6, netip.MustParseAddr(group6), make([]byte, 1300)), "b1.1", "b2.1"), 1)
		expect.NoError(t, h.network.Outside.Down("link2"))
		await("the link is down", func(m *gen.Mrh_Mrh) bool { return link2(m).GetOperStatus() == gen.Mrh_OperStatus_down })
		checkDrop("link-down", up, both, 1)
		h.set(t, harness.Update("/mrh/links/link[number=2]/config", `{"interface":"link1"}`))
		checkDrop("neighbor-unresolved", up, both, 1)
		h.set(t, gnmiclient.Delete("/mrh/nift/entry[index=2]"))
		checkDrop("no-nift-entry", up, both, 1)

		for _, counter := range []string{"Ip6InHdrErrors", "Icmp6OutParmProblems", "Ip6InUnknownProtos", "Ip6InAddrErrors", "Ip6InNoRoutes"} {
			expect.Named(t, counter, stackCounter(t, h.network.Router, counter), 0)
		}
	})
}

func TestUnicastIsLeftAlone(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, pair+bothFamilies("out"))
		for client, server := range map[netns.Namespace]netip.Addr{
			l.Node("out").Namespace:  l.Node("in").Address,
			l.HostOf("in").Namespace: l.HostOf("in").IPv4.Prev(),
		} {
			var listener net.Listener
			address := netip.AddrPortFrom(server, 7).String()
			expect.NoError(t, l.Node("in").Namespace.Do(func() (err error) { listener, err = net.Listen("tcp", address); return err }))
			defer listener.Close()
			expect.NoError(t, client.Do(func() error {
				conn, err := net.DialTimeout("tcp", address, expect.Timeout)
				if err == nil {
					err = conn.Close()
				}
				return err
			}))
		}

		// The stack answers a routing type that is not ours, and only such a one.
		neighbor := l.Neighbor(t, "out", "in")
		neighbor.Send(t, neighbor.Frame([]byte{41, 0, 200, 1, 0, 0, 0, 0}, datagram6), neighbor.Frame([]byte{41, 0, 8, 1, 0, 0, 0, 0}, datagram6))
		l.AwaitDrops(t, "in", "malformed-header", 1)
		expect.Named(t, "ICMP errors", stackCounter(t, l.Node("in").Namespace, "Icmp6OutParmProblems"), 1)
	})
}

// mutate cuts a frame short, or changes a few of its bytes after the Ethernet header.
func mutate(random *rand.Rand, frame []byte) []byte {
	frame = slices.Clone(frame)
	if random.IntN(4) == 0 {
		return frame[:14+random.IntN(len(frame)-14)]
	}
	for range 1 + random.IntN(3) {
		frame[14+random.IntN(len(frame)-14)] ^= 1 << random.IntN(8)
	}
	return frame
}

func TestMutatedFramesMeetTheSameFateOnBothDatapaths(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	hub := func(d harness.Decider) *hubNode { return startHubWith(t, d, 4, 3, 2) }
	forwarders, kernel, socket := hub(harness.KernelForwarder), hub(harness.KernelCache), hub(harness.SocketCache)
	random := rand.New(rand.NewPCG(3, 4))
	var fromCore, fromHost [][]byte
	// No two are alike, since the loop guard's verdict on a repeated datagram depends on the time between them.
	datagram := func(source netip.Addr, group string) []byte {
		return harness.Datagram(source, netip.MustParseAddr(group), fmt.Appendf(nil, "%07d", len(fromCore)+len(fromHost)))
	}
	for range 200 {
		for i, group := range []string{group4, group6} {
			source := []netip.Addr{source4, source6}[i]
			fromHost = append(fromHost, mutate(random, kernel.taps["cust0"].Multicast(datagram(source, group))))
			for _, codec := range kernel.codecs {
				frames, _ := kernel.transit(t, codec, []string{"b1.1", "b1.3", "b3.2", "b4.1", "hub"}, datagram(source, group))
				// Each has its own flow label, or it would follow those before it through user space, to stay in order.
				binary.BigEndian.PutUint16(frames[0][16:], uint16(len(fromCore)))
				fromCore = append(fromCore, mutate(random, frames[0]))
			}
		}
	}

	type fate struct {
		Copies map[string][]string
		Drops  map[string]uint64
	}
	var fates []fate
	for _, h := range []*hubNode{forwarders, kernel, socket} {
		for _, group := range []string{group4, group6} {
			h.set(t, harness.Update("/mrh/trees/tree[name="+group+"]/config", `{"group":"`+group+`","egresses":["b1.1","b2.1"]}`))
		}
		for round := range 3 { // as misses, as hits in user space, and as hits in the kernel
			h.up.Send(t, fromCore...)
			h.taps["cust0"].Send(t, fromHost...)
			h.awaitIdle(t, round)
		}
		fates = append(fates, fate{h.output(t, 1), h.drops(t)})
	}
	expect.Named(t, "the fate of the frames in the kernel forwarders", fates[0], fates[2])
	expect.Named(t, "the fate of the frames in the kernel's cache", fates[1], fates[2])
	t.Logf("drops: %v", fates[0].Drops)
	for _, h := range []*hubNode{forwarders, kernel} {
		if inKernel := h.state(t).GetState().GetCounters().GetKernelPackets(); inKernel < uint64(len(fromCore)/2) {
			t.Errorf("the kernel handled only %d frames", inKernel)
		}
	}
}

// awaitIdle waits until the node has dealt with all that was sent: a probe of each
// scheme, whose header is new, queues behind every earlier packet.
func (h *hubNode) awaitIdle(t *testing.T, round int) {
	t.Helper()
	for _, codec := range h.codecs {
		headers, err := codec.Arriving([]string{"hub", isolated.Leaf(2, round+1)})
		expect.NoError(t, err)
		headers[0][0] = 59
		h.up.Send(t, h.up.Frame(headers[0], binary.BigEndian.AppendUint64(nil, uint64(round))))
	}
	expect.Eventually(t, "the node is idle", func() bool {
		root, err := h.Client.Get(harness.Context(t), "/mrh/probes")
		return err == nil && int(root.GetMrh().GetProbes().GetProbe(uint64(round)).GetState().GetDelivered()) == len(h.codecs)
	})
}

// A direction is one way over a link.
type direction struct{ from, to string }

// A mutated frame has a serial number in its outer flow label, after serialMark
// in its traffic class. Every copy keeps both, and a stream's class is 0.
const (
	serialMark = 0x80
	serialEnd  = 14 + 4
)

func withSerial(frame []byte, serial uint16) []byte {
	if len(frame) >= serialEnd {
		frame[serialEnd-3] = serialMark
		binary.BigEndian.PutUint16(frame[serialEnd-2:], serial)
	}
	return frame
}

// checkEachCrossedOnce fails the test if two frames are copies of one packet.
// It returns how many packets were a stream's, and how many were mutated.
func checkEachCrossedOnce(t *testing.T, d direction, frames [][]byte) (fromStream, mutated int) {
	t.Helper()
	const payloadLen = 100 // of a stream's datagrams, each of which holds its own number
	serials, payloads, repeats := map[string]bool{}, map[string]bool{}, 0
	for _, frame := range frames {
		if len(frame) < 14+40 {
			continue // cut off inside its IPv6 header, so no node has sent it
		}
		if frame[serialEnd-3] != serialMark && frame[14+6] == unix.IPPROTO_ICMPV6 {
			continue // an error from a router's own stack, not a copy
		}
		seen, id := serials, frame[serialEnd-2:serialEnd]
		if frame[serialEnd-3] != serialMark {
			seen, id = payloads, frame[max(0, len(frame)-payloadLen):]
		}
		if seen[string(id)] {
			repeats++
		}
		seen[string(id)] = true
	}
	if repeats > 0 {
		t.Errorf("%d of the %d frames from %s to %s repeat an earlier one", repeats, len(frames), d.from, d.to)
	}
	return len(payloads), len(serials)
}

func TestHostileFramesHarmNoStream(t *testing.T) {
	testenv.Long(t, "it sends long streams")
	harness.EachDecider(t, func(t *testing.T, decider harness.Decider) {
		l := startWith(t, decider, fork+treePerScheme("egresses: [a, b, c]"))
		capture := l.Capture(t)
		for _, scheme := range schemes() {
			l.Stream(t, "in", groupOf(scheme)).Deliver(t, 1, "a", "b", "c")
		}
		samples := slices.DeleteFunc(capture.Await(t.Context(), 4*len(schemes()), expect.Timeout), func(h lab.Hop) bool { return h.From != "in" })
		expect.Named(t, "samples", len(samples), len(schemes()))

		taps := map[direction]*harness.Tap{}
		for _, link := range l.Links {
			for i, end := range link {
				taps[direction{link[1-i].Node, end.Node}] = harness.OpenTap(t, end.End)
			}
		}
		l.Set(t, "in", harness.Update("/mrh/trees/tree[name=good]/config", `{"group":"239.77.77.77","egresses":["a","c"]}`))
		s := l.Stream(t, "in", "239.77.77.77")
		stop := harness.SendInBackground(t, s.Sender)
		s.AwaitMore(t, 20, "c")
		neighbor, random := l.Neighbor(t, "in", "p"), rand.New(rand.NewPCG(5, 6))
		const hostile = 5000
		for i := range hostile {
			neighbor.Send(t, withSerial(mutate(random, samples[i%len(samples)].Frame), uint16(i)))
			if i%250 == 0 {
				s.AwaitMore(t, 5, "c")
			}
		}
		good := stop()
		s.Lossless(t, "a", "c")

		// With no loop, the links fall silent, and no packet has crossed one twice in a direction.
		arrived := map[direction][][]byte{}
		expect.Eventually(t, "the links are silent", func() bool {
			time.Sleep(2 * harness.StrayWait)
			silent := true
			for d, tap := range taps {
				frames := tap.Drain()
				arrived[d], silent = append(arrived[d], frames...), silent && len(frames) == 0
			}
			return silent
		})
		onTree := []direction{{"in", "p"}, {"p", "a"}, {"p", "b"}, {"b", "c"}}
		for d, frames := range arrived {
			fromStream, mutated := checkEachCrossedOnce(t, d, frames)
			if !slices.Contains(onTree, d) {
				expect.Named(t, fmt.Sprint("the stream's packets on ", d), fromStream, 0)
			} else if fromStream != good || mutated == 0 {
				t.Errorf("%v carried %d of the stream's %d packets, and %d mutated ones", d, fromStream, good, mutated)
			}
		}
		if drops := l.Drops(t, "p"); drops["malformed-packet"] == 0 || drops["malformed-header"] == 0 {
			t.Errorf("the drops at p are %v", drops)
		}
		if lines := strings.Count(l.Log(t, "p"), "dropping"); lines > 7*len(schemes()) {
			t.Errorf("%d log lines about drops", lines)
		}
	})
}
