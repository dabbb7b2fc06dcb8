package netdev

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

// A test run's frames arrive on the loopback device.
const loopback = 1

var host = MAC{2, 0, 0, 0, 0, 7}

func datagramWithTTL(ipv4 bool, ttl uint8) packet.Datagram {
	d := testDatagram(ipv4, 0)
	for d.TTL() > ttl {
		d.DecrementTTL()
	}
	d[len(d)-60] = ttl // where UDP has its length, which must not count
	d[len(d)-50] = ttl
	return d
}

func (k *Kernel) fromHost(t *testing.T, d packet.Datagram) {
	t.Helper()
	frame := slices.Concat(make([]byte, packet.EthernetLen), d)
	packet.PutEthernet(frame, MAC{0x33, 0x33, 5: 1}, host, map[bool]uint16{true: packet.EtherTypeIPv4, false: packet.EtherTypeIPv6}[d.IsIPv4()])
	expect.Value(k.objects.FromCustomer.Run(&ebpf.RunOptions{Data: frame}))(t)
}

func rangeOf(f fib.Flow) fib.Range {
	return fib.Range{Group: netip.PrefixFrom(f.Group, f.Group.BitLen())}
}

func TestGoAndTheProgramRecordTheSameSightings(t *testing.T) {
	k := testKernel(t, 10)
	expect.NoError(t, k.SetCustomerRules(map[int]CustomerRules{loopback: {AcceptTTL1: true}}))
	recorded := func(name string, d packet.Datagram, from Origin) {
		t.Helper()
		want := SightingOf(d, d.Flow(), from, time.Now())
		got := Sighting(*k.LoopGuard().slot(want))
		if got>>sightingFieldBits != want>>sightingFieldBits || !k.LoopGuard().HasLooped(SightingOf(d, d.Flow(), FromCustomer(9, host), time.Now())) {
			t.Errorf("%s, %s with TTL %d: the program has %x, and Go %x", name, d.Flow(), d.TTL(), got, want)
		}
		clear(k.LoopGuard()[:])
	}
	for _, ipv4 := range []bool{false, true} {
		for _, ttl := range []uint8{1, 5} {
			d, header := datagramWithTTL(ipv4, ttl), numbered(1, 16)
			header[0] = d.Protocol()
			k.learnDecision(header, fib.Decision{Deliver: true})
			_, _, err := k.try(arriving(header, d), 0)
			expect.NoError(t, err)
			recorded("from the core", d, FromCore(upstream.As16(), 8))

			expect.NoError(t, k.SetRange(rangeOf(d.Flow()), nil))
			k.fromHost(t, d)
			recorded("from a host", d, FromCustomer(loopback, host))
		}
	}
}

func TestADatagramFromTwoOriginsIsRefusedFromBoth(t *testing.T) {
	d, now, g := datagramWithTTL(false, 1), time.Now(), new(LoopGuard)
	mayDeliver := func(from netip.Addr, after time.Duration) bool {
		return g.MayDeliver(SightingOf(d, d.Flow(), FromCore(from.As16(), 8), now.Add(after)))
	}
	const soon, later = 900 * time.Millisecond, 1200 * time.Millisecond
	expect.Equal(t,
		[]bool{mayDeliver(own, 0), mayDeliver(own, 0), mayDeliver(upstream, 0), mayDeliver(upstream, 0), mayDeliver(own, soon), mayDeliver(own, later)},
		[]bool{true, true, false, false, false, true})
}

func TestGoLowersTheBacklogsThatTheProgramRaises(t *testing.T) {
	k := testKernel(t, 10)
	waiting := func() (frames [2]int32) {
		for i, backlogs := range [][]bpfBacklog{k.shared.StreamBacklogs[:], k.shared.SenderBacklogs[:]} {
			for _, b := range backlogs {
				frames[i] += b.Frames
			}
		}
		return frames
	}
	for _, ipv4 := range []bool{false, true} {
		d := testDatagram(ipv4, 0)
		expect.NoError(t, k.PuntRange(rangeOf(d.Flow())))
		k.fromHost(t, d)
		expect.Named(t, "after a new flow", waiting(), [2]int32{1, 1})
		k.Handled(StreamOf(LANFlow{Ifindex: loopback, Flow: d.Flow()}))
		k.Received(host, false)
		expect.Named(t, "once it is handled", waiting(), [2]int32{})
	}
	for _, length := range []int{8, 48, 56, MaxHeaderLen} {
		header := numbered(1, length)
		_, _, err := k.try(arriving(header, nil), 0)
		expect.NoError(t, err)
		expect.Named(t, "after a new header", waiting(), [2]int32{1, 0})
		k.Handled(k.HeaderStream(header))
		expect.Named(t, "once it is handled", waiting(), [2]int32{})
	}
}
