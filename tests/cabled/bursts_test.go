//go:build linux

package cabled_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

const videoSize = 1316

// A burstNet is a line with a stream in each scheme and family. A VXLAN link leads from in to out, and two more streams keep to that.
type burstNet struct {
	*testnet.Network
	nodes           []*testnet.Node
	onLine, onVXLAN []*harness.Stream
}

func newBurstNet(t *testing.T, decider harness.Decider, cable func(n *testnet.Network, a, b string)) *burstNet {
	n := &burstNet{Network: testnet.New(t)}
	n.MTU = 1600
	for _, ends := range append(lineCables, [2]string{"in:wan", "out:wan"}) {
		cable(n.Network, ends[0], ends[1])
	}
	for name, ends := range map[string][2]int{"in": {1, 3}, "out": {3, 1}} {
		n.Machine(name).Address(t, "wan", fmt.Sprintf("198.51.100.%d/24", ends[0]))
		n.Machine(name).Run(t, "ip link add vx type vxlan id 1 dstport 4789 dev wan remote 198.51.100.%d", ends[1])
		n.Machine(name).Address(t, "vx", fmt.Sprintf("2001:db8::%d/128", ends[0]))
	}
	trees, groups := treesFromIn()
	vxlanGroups := []string{"239.2.1.1", "ff1e::2:1"}
	for _, group := range vxlanGroups {
		trees += fmt.Sprintf("  - {name: '%s', ingress: in, group: '%[1]s', scheme: rbs, egresses: [out], paths: [[in, out]]}\n", group)
	}
	n.nodes = startLine(t, n.Network, "  - {a: in, a-interface: vx, b: out, b-interface: vx, cost: 100}\nfast-reroute: true\n"+trees,
		forward.Kernel, forward.Kernel, forward.Kernel)
	for _, node := range n.nodes {
		decider.Select(t, node.Client)
	}
	for _, group := range append(groups, vxlanGroups...) {
		s := n.Stream(t, group, "sender:eth0", viewer, "in:lan")
		s.Size = videoSize
		// By default Linux sets Don't Fragment on a single datagram, and not on a burst.
		expect.NoError(t, expect.Value(s.Conn.SyscallConn())(t).Control(func(fd uintptr) {
			expect.NoError(t, unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO))
		}))
		n.onLine = append(n.onLine, s)
	}
	n.onLine, n.onVXLAN = n.onLine[:len(groups)], n.onLine[len(groups):]
	return n
}

func (n *burstNet) run(t *testing.T, device, format string) {
	machine, name, _ := strings.Cut(device, ":")
	n.Machine(machine).Run(t, format, name)
}

func (n *burstNet) withoutOffloads(t *testing.T, device string) {
	n.run(t, device, "ethtool -K %s tx off tso off gso off tx-udp-segmentation off")
	t.Cleanup(func() { n.run(t, device, "ethtool -K %s tx on tso on gso on tx-udp-segmentation on") })
}

func (n *burstNet) inUserSpace(t *testing.T) (sum uint64) {
	for _, node := range n.nodes {
		sum += node.Get(t, "/mrh/node/state/counters").GetNode().GetState().GetCounters().GetSocketPackets()
	}
	return sum
}

// sendInKernel waits until mixed sends stay in the kernel, as they must once sessions are up and decisions are cached.
func (n *burstNet) sendInKernel(t *testing.T, streams []*harness.Stream) {
	t.Helper()
	expect.Eventually(t, "bursts stay in the kernel", func() bool {
		before := n.inUserSpace(t)
		for _, s := range streams {
			s.SendMixed(t, viewer)
		}
		return n.inUserSpace(t) == before
	})
}

// counters returns what the nodes have counted of packets and their bytes.
func (n *burstNet) counters(t *testing.T) map[string]uint64 {
	all := map[string]uint64{}
	for i, node := range n.nodes {
		state := node.Get(t, "/mrh/node/state/counters", "/mrh/links", "/mrh/trees")
		all[fmt.Sprint("node ", i)] = state.GetNode().GetState().GetCounters().GetKernelPackets()
		for number, l := range state.GetLinks().Link {
			c := l.GetState().GetCounters()
			all[fmt.Sprint("packets of link ", i, number)], all[fmt.Sprint("octets of link ", i, number)] = c.GetPackets(), c.GetOctets()
			all[fmt.Sprint("repaired on link ", i, number)] = l.GetState().GetBackup().GetRepairedPackets()
		}
		for name, tree := range state.GetOrCreateTrees().Tree {
			c := tree.GetState().GetCounters()
			all["packets of "+name], all["octets of "+name] = c.GetPackets(), c.GetOctets()
		}
	}
	return all
}

// expectAsSingle checks that a burst leaves the same bytes behind a device, and the same counts, as its datagrams one by one.
func (n *burstNet) expectAsSingle(t *testing.T, streams []*harness.Stream, from, to string) {
	t.Helper()
	n.withoutOffloads(t, from)
	n.sendInKernel(t, streams)
	taps := []*harness.Tap{n.Tap(t, to), n.Tap(t, viewer)}
	var payloads [][]byte
	for i := range 5 {
		payloads = append(payloads, bytes.Repeat([]byte{byte(0xf0 + i)}, videoSize-i/4*1001))
	}
	observe := func(sends [][][]byte) (frames [][]byte, counted map[string]uint64) {
		before := n.counters(t)
		for _, s := range streams {
			for _, payloads := range sends {
				s.SendAtOnce(t, payloads...)
			}
			for _, frame := range taps[0].Await(t, len(payloads)) {
				// A burst numbers its IPv4 datagrams as its sender likes. The viewer has checked such checksums.
				d, next := behindOuter(frame)
				if next == layers.IPProtocolIPv6Routing { // on a backup path
					d = d[8*(int(d[1])+1):]
				}
				if d[0]>>4 == 4 {
					d[4], d[5], d[10], d[11] = 0, 0, 0, 0
				}
				frames = append(frames, frame)
			}
			taps[1].Await(t, len(payloads))
		}
		counted = n.counters(t)
		for name := range counted {
			counted[name] -= before[name]
		}
		return frames, counted
	}
	wantFrames, wantCounts := observe(slices.Collect(slices.Chunk(payloads, 1)))
	frames, counts := observe([][][]byte{payloads})
	expect.Named(t, "frames at "+to, frames, wantFrames)
	expect.Named(t, "counters", counts, wantCounts)
	expect.Named(t, "datagrams in the ingress's kernel", counts["node 0"], uint64(len(streams)*len(payloads)))
}

func isMerged(frame []byte) bool { return len(frame) > 2*videoSize }

func TestBurstsStayInTheKernel(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	for _, decider := range []harness.Decider{harness.KernelForwarder, harness.KernelCache} {
		t.Run(string(decider), func(t *testing.T) {
			t.Parallel()
			n := newBurstNet(t, decider, (*testnet.Network).Cable)
			t.Run("whole", func(t *testing.T) {
				n.sendInKernel(t, append(n.onVXLAN, n.onLine...))
				tap := n.Tap(t, viewer)
				for _, s := range n.onLine {
					s.SendMixed(t, viewer, "in:lan") // a program on the ingress gets the frame that the copies were made from
					expect.Named(t, "frames", len(tap.Drain()), len(harness.MixedSends))
				}
			})
			for _, ends := range lineCables[1:] {
				t.Run("cut by "+ends[0], func(t *testing.T) { n.expectAsSingle(t, n.onLine, ends[0], ends[1]) })
			}
			t.Run("cut by VXLAN", func(t *testing.T) { n.expectAsSingle(t, n.onVXLAN, "in:vx", "out:vx") })
			for _, node := range n.nodes {
				expect.Named(t, "drops", node.Drops(t), nil)
			}
			t.Run("MTU", n.testMTU)
			t.Run("on a backup path", func(t *testing.T) {
				// With these addresses, the ingress takes no news of the link for its domain's, and keeps its trees.
				in := n.nodes[0]
				in.Set(t, harness.Update("/mrh/domain/nodes/node[name=in]/config/address", `"2001:db8:dead::1"`),
					harness.Update("/mrh/domain/nodes/node[name=out]/config/address", `"2001:db8:dead::3"`))
				n.run(t, "in:vx", "ip link set %s down")
				expect.Eventually(t, "the link is repaired", func() bool {
					return in.Get(t, "/mrh/links").GetLinks().GetLink(2).GetState().GetBackup().GetActive()
				})
				n.sendInKernel(t, n.onVXLAN)
				n.expectAsSingle(t, n.onVXLAN, "in:east", "transit:west")
				if repaired := n.counters(t)["repaired on link 0 2"]; repaired < 100 {
					t.Errorf("only %d datagrams took the backup path", repaired)
				}
			})
		})
	}
}

// Each node merges what a wire has carried one by one, and its next device cuts that again.
func TestMergedFramesStayInTheKernel(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	t.Parallel()
	n := newBurstNet(t, harness.KernelForwarder, (*testnet.Network).Wire)
	taps := map[string]*harness.Tap{}
	for _, ends := range lineCables[:3] {
		n.run(t, ends[1], "unshare --mount sh -ec 'mount -t sysfs sysfs /sys; echo 2000000 >/sys/class/net/%s/gro_flush_timeout'")
		n.run(t, ends[1], "ethtool -K %s gro on rx-udp-gro-forwarding on")
		taps[ends[1]] = n.Tap(t, ends[1])
	}
	expectMerging := func() {
		t.Helper()
		for device, tap := range taps {
			expect.Named(t, device+" has merged", slices.ContainsFunc(tap.Drain(), isMerged), true)
		}
	}
	n.sendInKernel(t, n.onLine)
	expectMerging()

	// These frames go through user space, and single datagrams must not overtake them.
	for device := range taps {
		n.run(t, device, "ethtool -K %s rx-udp-gro-forwarding off rx-gro-list on")
	}
	for _, s := range n.onLine {
		s.SendMixed(t, viewer)
	}
	expectMerging()
}

func (n *burstNet) testMTU(t *testing.T) {
	// Too large for the core: the ingress cuts each datagram, but not the short ones between.
	for _, s := range n.onLine[:2] {
		s.Size = 1550
		for range 3 {
			s.SendAtOnce(t, s.Next(), s.Next(), s.Next()[:100])
			s.SendAtOnce(t, s.Next()[:100])
		}
		s.Burst(t, 0, viewer)
	}

	// Too large for the last link: only a short last datagram arrives.
	out, s := n.nodes[2], n.onLine[2]
	setMTU := func(mtu uint32) {
		n.Machine("out").Run(t, "ip link set lan mtu %d", mtu)
		expect.Eventually(t, "the egress knows its MTU", func() bool {
			return out.Get(t, "/mrh/interfaces").GetInterfaces().GetInterface("lan").GetState().GetMtu() == mtu
		})
	}
	setMTU(1300)
	defer setMTU(1600)
	before := s.Receivers[viewer].Tally().Distinct
	s.SendAtOnce(t, s.Next(), s.Next(), s.Next(), s.Next()[:100])
	expect.Named(t, "the short one arrived", s.Receivers[viewer].Await(harness.Context(t), before+1), true)
	expect.Named(t, "drops", out.Drops(t), map[string]uint64{"too-big": 3})
}
