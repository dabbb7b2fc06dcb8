//go:build linux

package forward

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

// fragmentAt returns a packet with n bytes of a payload, from an offset on.
func fragmentAt(offset, n int, more bool, ecn packet.ECN) *packet.MRH {
	m := &packet.MRH{Payload: append([]byte{packet.ProtoIPv6, 0, byte(offset >> 8), byte(offset), 0, 0, 0, 1}, make([]byte, n)...)}
	if more {
		m.Payload[3] |= 1
	}
	m.Outer.SetECN(ecn)
	return m
}

func TestFragmentsJoinInAnyOrderAmongOthersWithTheirIdentification(t *testing.T) {
	random, now := rand.New(rand.NewPCG(1, 1)), time.Now()
	var r reassembler
	var c counters
	for range 200 {
		// They differ only in the flow label, the source or the header.
		heads := []packet.MRH{{}, {Outer: packet.Outer{Prefix: 1}}, {Outer: packet.Outer{Source: [16]byte{1}}}, {Header: []byte{1}}}
		var fragments []packet.MRH
		var want, got [][]byte
		for _, m := range heads {
			whole := make([]byte, 1+random.IntN(9000))
			for i := range whole {
				whole[i] = byte(random.Uint32())
			}
			want = append(want, whole)
			for piece := range packet.TunnelFragments(whole, packet.ProtoIPv6, 7, 72+random.IntN(1200), nil) {
				m.Payload = piece
				fragments = append(fragments, m)
			}
		}
		random.Shuffle(len(fragments), func(i, j int) { fragments[i], fragments[j] = fragments[j], fragments[i] })
		for _, m := range fragments {
			if whole, done := r.add(&m, now, &c); done {
				expect.Equal(t, whole.nextHeader, packet.ProtoIPv6)
				got = append(got, whole.payload)
			}
		}
		if !slices.EqualFunc(slices.SortedFunc(slices.Values(got), slices.Compare), slices.SortedFunc(slices.Values(want), slices.Compare), slices.Equal) {
			t.Fatalf("%x, not\n%x", got, want)
		}
	}
	expect.Named(t, "waiting", len(r.byKey), 0)
}

func TestBadFragmentsAreCountedAndLeaveNothing(t *testing.T) {
	at := func(offset, n int, more bool) *packet.MRH { return fragmentAt(offset, n, more, packet.NotECT) }
	for name, fragments := range map[string][]*packet.MRH{
		"cut short":            {{Payload: make([]byte, 7)}},
		"empty":                {at(8, 0, false)},
		"not in units of 8":    {at(0, 9, true)},
		"too long":             {at(0, 8, true), at(65528, 8, false)},
		"far too long":         {at(65528, 1000, false)},
		"overlapping":          {at(0, 16, true), at(8, 16, false)},
		"two ends":             {at(16, 8, false), at(8, 8, false)},
		"beyond the end":       {at(8, 8, false), at(16, 8, true)},
		"an end before others": {at(16, 8, true), at(8, 8, false)},
		"ECN-capable in part":  {at(0, 8, true), fragmentAt(8, 8, false, packet.ECT0)},
	} {
		var r reassembler
		var c counters
		for _, m := range fragments {
			if _, done := r.add(m, time.Now(), &c); done {
				t.Errorf("%s: a packet came out", name)
			}
		}
		expect.Named(t, name+": drops", c.drops[fib.DropBadFragment].Load(), uint64(len(fragments)))
		expect.Named(t, name+": waiting", len(r.byKey), 0)
	}
}

func TestReassemblyIsBoundedInMemoryAndTime(t *testing.T) {
	const extra = 10
	var r reassembler
	var c counters
	now := time.Now()
	for i := range uint32(maxReassemblies + extra) {
		m := fragmentAt(0, 8, true, packet.NotECT)
		m.Outer.Prefix = i
		r.add(m, now, &c)
	}
	r.expire(now.Add(reassemblyTimeout-1), &c)
	expect.Named(t, "pushed out", c.drops[fib.DropReassemblyIncomplete].Load(), extra)
	r.expire(now.Add(reassemblyTimeout), &c)
	expect.Named(t, "given up", c.drops[fib.DropReassemblyIncomplete].Load(), maxReassemblies+extra)
	expect.Named(t, "waiting", len(r.byKey), 0)

	const length = 32 << 10
	for i := range uint32(maxReassemblies) {
		m := fragmentAt(length-8, 8, true, packet.NotECT)
		m.Outer.Prefix = i
		r.add(m, now, &c)
	}
	expect.Named(t, "long packets waiting", len(r.byKey), maxReassemblyBytes/length)
}
