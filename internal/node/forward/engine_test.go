//go:build linux

package forward

import (
	"context"
	"net/netip"
	"slices"
	"testing"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
)

const hopLimitAt = packet.EthernetLen + 7

func withHopLimit(frame []byte, limit uint8) []byte {
	frame = slices.Clone(frame)
	frame[hopLimitAt] = limit
	return frame
}

func TestAnIngressEncapsulatesAndDeliversToItsOtherCustomers(t *testing.T) {
	n := newTestNode(t, testState())
	n.receive(senderDevice, hostFrame(10))

	want := withHopLimit(hostFrame(10), 254)[packet.EthernetLen:]
	m, ok := packet.ParseMRH(n.sentOn(coreDevice)[0][packet.EthernetLen:])
	if !ok || m.Outer.Source != ownAddress.As16() {
		t.Fatalf("sent %x", n.sentOn(coreDevice))
	}
	expect.Equal(t, m.Header, testHeader)
	expect.Equal(t, m.Payload, want)
	expect.Equal(t, n.sentOn(receiverDevice)[0][packet.EthernetLen:], want)
	expect.Equal(t, len(n.sentOn(senderDevice)), 0)
}

func TestEachRefusedPacketHasItsReason(t *testing.T) {
	fromCore := mrhFrame(testHeader, hostFrame(0))
	for _, c := range []struct {
		reason fib.Drop
		device int
		frame  []byte
	}{
		{fib.DropTTLExceeded, senderDevice, withHopLimit(hostFrame(0), 1)},
		{fib.DropNoTree, senderDevice, ipv6Frame(testFlow.Group.Next(), packet.ProtoNone)},
		{fib.DropTooBig, senderDevice, hostFrame(1450)},
		{fib.DropMRHFromCustomer, senderDevice, fromCore},
		{fib.DropMalformedPacket, coreDevice, fromCore[:len(fromCore)-1]},
		{fib.DropHopLimitExceeded, coreDevice, withHopLimit(fromCore, 1)},
	} {
		n := newTestNode(t, testState())
		n.receive(c.device, c.frame)
		expect.Eventually(t, "a drop counts as "+c.reason.String(), func() bool { return n.drops(c.reason) == 1 })
		expect.Equal(t, len(n.sentOn(coreDevice)), 0)
	}
}

func TestDeliveryFollowsTheGroupsFilter(t *testing.T) {
	s := testState()
	s.Interfaces[2].Flood = false
	n := newTestNode(t, s)
	source, other := []netip.Addr{testFlow.Source}, []netip.Addr{testFlow.Source.Next()}
	for _, c := range []struct {
		filter membership.Filter
		copies int
	}{
		{membership.Filter{Exclude: true}, 1},
		{membership.Filter{Exclude: true, Sources: source}, 0},
		{membership.Filter{Exclude: true, Sources: other}, 1},
		{membership.Filter{Sources: source}, 1},
		{membership.Filter{Sources: other}, 0},
		{membership.Filter{}, 0},
	} {
		before := len(n.sentOn(receiverDevice))
		n.SetFilter("receiver", testFlow.Group, c.filter)
		n.receive(senderDevice, hostFrame(0))
		if got := len(n.sentOn(receiverDevice)) - before; got != c.copies {
			t.Errorf("filter %v: %d copies", c.filter, got)
		}
	}
}

func TestOnlyANewSchemePointerEmptiesTheCache(t *testing.T) {
	s := testState()
	n := newTestNode(t, s)
	decisionsAfterAPacket := func() uint64 {
		before := len(n.sentOn(coreDevice))
		n.receive(coreDevice, mrhFrame(testHeader, hostFrame(0)))
		expect.Eventually(t, "the copy is sent", func() bool { return len(n.sentOn(coreDevice)) > before })
		return n.counters.schemes[testType].decisions.Load()
	}
	expect.Equal(t, decisionsAfterAPacket(), 1)
	n.install(t, s)
	expect.Equal(t, decisionsAfterAPacket(), 1)
	n.install(t, testState())
	expect.Equal(t, decisionsAfterAPacket(), 2)
}

func TestAFailedPluginCallCachesNothing(t *testing.T) {
	s := testState()
	s.Schemes[0].Decide = func(context.Context, [][]byte) ([]fib.Decision, fib.Drop) { return nil, fib.DropPluginUnavailable }
	n := newTestNode(t, s)
	n.receive(coreDevice, mrhFrame(testHeader, hostFrame(0)))
	expect.Eventually(t, "the drop is counted", func() bool { return n.drops(fib.DropPluginUnavailable) == 1 })
	expect.Equal(t, expect.Value(n.Stats())(t).CacheEntries, 0)
}
