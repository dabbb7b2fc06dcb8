//go:build linux

package forward

import (
	"context"
	"slices"
	"testing"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const backupDevice = receiverDevice + 1

// repairHeader returns a header that its length tells apart: 24 bytes end a backup path, and 32 lead on.
func repairHeader(length int) []byte {
	h := sdk.NewHeader(testType, length)
	h[0] = packet.ProtoRouting
	return h
}

// newRepairingNode returns a node whose link 1 is down, and repaired by link 2.
func newRepairingNode(t *testing.T) *testNode {
	s := testState()
	s.Ports[1] = netdev.Adjacency{Drop: fib.DropLinkDown, MTU: 1200, Reserved: 64}
	s.Ports[2] = netdev.Adjacency{Ifindex: backupDevice, MTU: 1200, Reserved: 64, Destination: ownAddress.Next()}
	s.Schemes[0].Decide = func(_ context.Context, headers [][]byte) (decisions []fib.Decision, _ fib.Drop) {
		for _, h := range headers {
			d := fib.Decision{Deliver: len(h) != 32}
			if len(h) != 24 {
				d.Copies = []fib.Copy{{Port: 1, Header: h}}
			}
			decisions = append(decisions, d)
		}
		return decisions, fib.NoDrop
	}
	n := newTestNode(t, s)
	expect.NoError(t, n.SetRepairs(Repairs{1: {Port: 2, Header: sdk.NewHeader(testType, 24)}}))
	return n
}

func TestAnUnwrappedPacketGoesOnAsIfItHadArrivedSo(t *testing.T) {
	n := newRepairingNode(t)
	n.receive(coreDevice, mrhFrame(slices.Concat(repairHeader(24), testHeader), hostFrame(10)))
	expect.Eventually(t, "it is delivered", func() bool { return len(n.sentOn(receiverDevice)) == 1 })
	sent := n.sentOn(backupDevice)[0]
	expect.Equal(t, sent[hopLimitAt], 254)
	expect.Equal(t, sent[packet.EthernetLen+packet.IPv6Len:], slices.Concat(repairHeader(24), testHeader, hostFrame(10)[packet.EthernetLen:]))
	expect.Equal(t, n.Repaired(1), 1)
}

func TestWrappingHasOneLevelAndNoBranches(t *testing.T) {
	for name, c := range map[string]struct {
		headers []byte
		reason  fib.Drop
	}{
		"a second failure":     {slices.Concat(repairHeader(32), testHeader), fib.DropLinkDown},
		"two levels":           {slices.Concat(repairHeader(24), repairHeader(24), testHeader), fib.DropMalformedPacket},
		"another routing type": {slices.Concat(repairHeader(24), sdk.NewHeader(testType+1, 16)), fib.DropMalformedPacket},
		"a branch":             {slices.Concat(repairHeader(16), testHeader), fib.DropMalformedPacket},
	} {
		n := newRepairingNode(t)
		n.receive(coreDevice, mrhFrame(c.headers, hostFrame(10)))
		expect.Eventually(t, name+" is dropped", func() bool { return n.drops(c.reason) == 1 })
		expect.Named(t, "copies after "+name, len(n.sentOn(backupDevice))+len(n.sentOn(receiverDevice)), 0)
	}
}

func TestTunnelFragmentsLeaveRoomForARepairHeader(t *testing.T) {
	n := newRepairingNode(t)
	n.receive(senderDevice, hostFrame(1200))
	frames := n.sentOn(backupDevice)
	expect.Equal(t, len(frames), 2)
	for _, frame := range frames {
		m, _ := packet.ParseMRH(frame[packet.EthernetLen:])
		own, wrapped := m.Unwrap()
		if !wrapped || own.Header[0] != packet.ProtoFragment || packet.IPv6Len+len(m.Payload) > 1200-64 {
			t.Errorf("sent %d bytes, starting with %x", len(frame), frame[:100])
		}
	}
}

func TestAMergedFrameOnABackupPathIsCutAgain(t *testing.T) {
	const protoUDP, udpLen, size = 17, 8, 100
	n := newRepairingNode(t)
	merged := ipv6Frame(testFlow.Group, protoUDP, make([]byte, udpLen+3*size)...)
	n.reader.receive([]netdev.Frame{{Data: mrhFrame(slices.Concat(repairHeader(24), testHeader), merged), Ifindex: coreDevice, SegmentSize: size}})
	expect.Eventually(t, "each datagram is delivered", func() bool { return len(n.sentOn(receiverDevice)) == 3 })
	expect.Equal(t, len(n.sentOn(receiverDevice)[2]), packet.EthernetLen+packet.IPv6Len+udpLen+size)
}
