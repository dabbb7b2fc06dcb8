//go:build linux

package harness

import (
	"context"
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"
	"unsafe"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"golang.org/x/sys/unix"
)

// StrayWait is how long a test gives a stray or duplicate copy to turn up.
const StrayWait = 50 * time.Millisecond

// A Stream is a UDP sender on one host, and receivers on others. In a lab, each
// receiver has the name of its host's node.
type Stream struct {
	*traffic.Sender
	Receivers map[string]*traffic.Receiver
	// Nodes are asked for their drops when datagrams are missing.
	Nodes fleet.Fleet
}

// Stream opens the sockets, which last as long as the test.
func (l *Lab) Stream(tb testing.TB, ingress, group string) *Stream {
	tb.Helper()
	s := &Stream{l.Sender(tb, ingress, group), map[string]*traffic.Receiver{}, l.Clients}
	for _, h := range l.Hosts {
		if h.Node != ingress && s.Receivers[h.Node] == nil {
			s.Receivers[h.Node] = l.Join(tb, h.Name, group, netip.Addr{})
		}
	}
	return s
}

// Sender opens a socket on a node's host.
func (l *Lab) Sender(tb testing.TB, node, group string) *traffic.Sender {
	tb.Helper()
	return Dial(tb, l.HostOf(node).Namespace, group)
}

// Dial opens a sender in a namespace. It lasts as long as the test.
func Dial(tb testing.TB, ns netns.Namespace, group string) *traffic.Sender {
	tb.Helper()
	s, err := traffic.Dial(ns, netip.MustParseAddr(group))
	expect.NoError(tb, err)
	tb.Cleanup(s.Close)
	return s
}

// Join joins a group on a host, for any source unless one is given.
func (l *Lab) Join(tb testing.TB, host, group string, source netip.Addr) *traffic.Receiver {
	tb.Helper()
	ns, err := l.Namespace(host)
	expect.NoError(tb, err)
	return Join(tb, netns.End{Namespace: ns, Device: lab.HostDevice}, group, source)
}

// Join opens a receiver on a device. It lasts as long as the test.
func Join(tb testing.TB, end netns.End, group string, source netip.Addr) *traffic.Receiver {
	tb.Helper()
	r, err := traffic.Join(end.Namespace, end.Device, netip.MustParseAddr(group), source)
	expect.NoError(tb, err)
	tb.Cleanup(r.Close)
	return r
}

// Deliver sends n more datagrams, and checks that the egresses get each exactly
// once and the other hosts none. It sends in windows, so that a busy machine
// slows the stream down and does not overflow a socket.
func (s *Stream) Deliver(tb testing.TB, n int, egresses ...string) {
	tb.Helper()
	const window = 50
	before := map[string]traffic.Tally{}
	for node, r := range s.Receivers {
		before[node] = r.Tally()
	}
	for sent := 0; sent < n; {
		ctx, cancel := context.WithTimeout(tb.Context(), expect.Timeout)
		burst := min(window, n-sent)
		expect.NoError(tb, s.Send(ctx, burst, 0))
		sent += burst
		missing := slices.IndexFunc(egresses, func(node string) bool { return !s.Receivers[node].Await(ctx, before[node].Distinct+sent) })
		cancel()
		if missing >= 0 {
			s.logDrops(tb)
			tb.Fatalf("%s got %d of %d datagrams", egresses[missing], s.Receivers[egresses[missing]].Tally().Distinct-before[egresses[missing]].Distinct, sent)
		}
	}
	time.Sleep(StrayWait)
	for node, r := range s.Receivers {
		got, want := r.Tally(), before[node].Distinct
		if slices.Contains(egresses, node) {
			want += n
		}
		if got.Distinct != want || got.Duplicates != before[node].Duplicates {
			tb.Errorf("%s has %d datagrams and %d duplicates, want %d and %d", node, got.Distinct, got.Duplicates, want, before[node].Duplicates)
		}
	}
}

func (s *Stream) logDrops(tb testing.TB) {
	for _, r := range fleet.Read(Context(tb), s.Nodes, "/mrh/node/drops") {
		if r.Err != nil {
			tb.Logf("drops at %s: %v", r.Node, r.Err)
		} else if drops := DropsOf(r.Value.GetNode()); len(drops) > 0 {
			tb.Logf("drops at %s: %v", r.Node, drops)
		}
	}
}

// SendInBackground sends 1,000 datagrams a second in the background, for five minutes at
// most. The function that it returns stops that, and says how many have been sent in all.
func SendInBackground(tb testing.TB, s *traffic.Sender) (stop func() int) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- s.Send(ctx, 300_000, time.Millisecond) }()
	stop = sync.OnceValue(func() int {
		cancel()
		if err := <-done; err != nil {
			tb.Errorf("sending: %v", err)
		}
		return s.Sent()
	})
	tb.Cleanup(func() { stop() })
	return stop
}

// AwaitMore waits until each of the nodes has n datagrams more than it has now.
func (s *Stream) AwaitMore(tb testing.TB, n int, nodes ...string) {
	tb.Helper()
	for _, node := range nodes {
		if r := s.Receivers[node]; !r.Await(Context(tb), r.Tally().Distinct+n) {
			s.logDrops(tb)
			tb.Fatalf("the stream does not reach %s", node)
		}
	}
}

// Lossless checks that each of the nodes has every datagram sent, once.
func (s *Stream) Lossless(tb testing.TB, nodes ...string) {
	tb.Helper()
	for _, node := range nodes {
		s.Receivers[node].Await(Context(tb), s.Sent())
		if got := s.Receivers[node].Tally(); got.Distinct != s.Sent() || got.Duplicates != 0 {
			s.logDrops(tb)
			tb.Fatalf("%s got %d of %d datagrams, and %d duplicates", node, got.Distinct, s.Sent(), got.Duplicates)
		}
	}
}

// Burst sends n datagrams with no pause, and checks that each of the nodes has every one sent, once and in order.
func (s *Stream) Burst(tb testing.TB, n int, nodes ...string) {
	tb.Helper()
	expect.NoError(tb, s.Send(tb.Context(), n, 0))
	s.Lossless(tb, nodes...)
	for _, node := range nodes {
		expect.Named(tb, "datagrams out of order at "+node, s.Receivers[node].Tally().Reordered, 0)
	}
}

// SendAtOnce sends datagrams in one call, with UDP_SEGMENT. All but the last must be of one size.
func (s *Stream) SendAtOnce(tb testing.TB, payloads ...[]byte) {
	tb.Helper()
	_, _, err := s.Conn.WriteMsgUDP(slices.Concat(payloads...), SegmentOption(len(payloads[0])), nil)
	expect.NoError(tb, err)
}

// SegmentOption is the control message that has Linux cut what is sent into datagrams of a size.
func SegmentOption(size int) []byte {
	option := make([]byte, unix.CmsgSpace(2))
	head := (*unix.Cmsghdr)(unsafe.Pointer(&option[0]))
	head.Level, head.Type = unix.SOL_UDP, unix.UDP_SEGMENT
	head.SetLen(unix.CmsgLen(2))
	binary.NativeEndian.PutUint16(option[unix.CmsgLen(0):], uint16(size))
	return option
}

// MixedSends are how many datagrams SendMixed puts into each call.
var MixedSends = []int{8, 1, 44, 1, 1, 2, 1}

// SendMixed sends bursts and single datagrams in turn, and checks that each of the nodes has them all, once and in
// order. The last datagram of each call is short. It returns how many it sent.
func (s *Stream) SendMixed(tb testing.TB, nodes ...string) (sent int) {
	tb.Helper()
	for _, n := range MixedSends {
		payloads := make([][]byte, n)
		for i := range payloads {
			payloads[i] = s.Next()
		}
		payloads[n-1] = payloads[n-1][:s.Size/3]
		s.SendAtOnce(tb, payloads...)
		sent += n
	}
	s.Burst(tb, 0, nodes...)
	return sent
}
