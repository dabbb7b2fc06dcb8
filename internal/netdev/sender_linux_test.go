package netdev

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
)

// An exit is a device to send on, and a socket at its far end.
type exit struct {
	ifindex, tap int
	// taken are the frames that the Sender reported as sent, and that the tap has yet to show.
	taken, pending [][]byte
	refused        int
}

const testEtherType = 0x88b5 // and the next: for local experiments

func newNamespace(t *testing.T) netns.Namespace {
	testenv.Root(t)
	var namespaces netns.Set
	t.Cleanup(namespaces.Close)
	ns, err := namespaces.New()
	expect.NoError(t, err)
	return ns
}

func openTestDevice(t *testing.T, ns netns.Namespace, name string, mtu, farMTU int) *exit {
	e := new(exit)
	expect.NoError(t, netns.Connect(netns.End{Namespace: ns, Device: name}, netns.End{Namespace: ns, Device: name + "-far"}, 9000))
	expect.NoError(t, ns.Up(name+"-far"))
	expect.NoError(t, ns.Up(name))
	expect.NoError(t, ns.Device(name, func(l netlink.Link) error { e.ifindex = l.Attrs().Index; return netlink.LinkSetMTU(l, mtu) }))
	expect.NoError(t, ns.Device(name+"-far", func(l netlink.Link) (err error) {
		if e.tap, err = afpacket.Open(socketBuffer); err != nil {
			return err
		}
		expect.NoError(t, netlink.LinkSetMTU(l, farMTU))
		return afpacket.Bind(e.tap, unix.ETH_P_ALL, l.Attrs().Index)
	}))
	t.Cleanup(func() { _ = unix.Close(e.tap) })
	return e
}

// expect checks that the far end gets the frames that were reported as sent, and no others.
func (e *exit) expect(t *testing.T) {
	buffer := make([]byte, 9100)
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
		switch n, err := unix.Read(e.tap, buffer); {
		case err != nil && len(e.taken) == 0:
			return
		case err != nil || binary.BigEndian.Uint16(buffer[etherTypeAt:])-testEtherType > 1:
		case len(e.taken) == 0 || !bytes.Equal(buffer[:n], e.taken[0]):
			t.Fatalf("device %d: frame %x is not the next that was sent", e.ifindex, buffer[:20])
		default:
			e.taken = e.taken[1:]
		}
	}
	t.Fatalf("device %d: %d frames never arrived", e.ifindex, len(e.taken))
}

func TestASenderKeepsOrderAndReportsEachFate(t *testing.T) {
	ns := newNamespace(t)
	exits := []*exit{
		openTestDevice(t, ns, "open", 9000, 9000), openTestDevice(t, ns, "down", 9000, 9000),
		openTestDevice(t, ns, "narrow", 1000, 9000), openTestDevice(t, ns, "refusing", 9000, 1000),
	}
	expect.NoError(t, ns.Down("down"))

	var s *Sender
	expect.NoError(t, ns.Do(func() (err error) {
		s, err = OpenSender(func(port fib.Port, frameLen int, sent bool) {
			e := exits[port]
			if len(e.pending[0]) != frameLen {
				t.Fatalf("port %d: a report of %d bytes for a frame of %d", port, frameLen, len(e.pending[0]))
			} else if sent {
				e.taken = append(e.taken, e.pending[0])
			} else {
				e.refused++
			}
			e.pending = e.pending[1:]
		})
		return err
	}))
	t.Cleanup(s.Close)

	random := rand.New(rand.NewPCG(1, 1))
	wantRefused := make([]int, len(exits))
	for round := range 60 {
		for i := range random.IntN(2 * sendBatch) {
			port, size, etherType := random.IntN(len(exits)), 60+random.IntN(800), uint16(testEtherType)
			switch random.IntN(100) {
			case 0:
				size = 1500
			case 1:
				size = 5000 // too long for the ring
			case 2:
				etherType++
			}
			if port == 1 || port >= 2 && size >= 1500 {
				wantRefused[port]++
			}
			frame := s.Next(fib.Port(port), exits[port].ifindex, size)
			clear(frame)
			binary.BigEndian.PutUint64(frame[etherTypeAt:], uint64(etherType)<<48|uint64(round)<<32|uint64(i)<<16)
			exits[port].pending = append(exits[port].pending, slices.Clone(frame))
		}
		s.Flush()
		s.mapping.Wait()
		for port, e := range exits {
			if e.expect(t); len(e.pending) > 0 || e.refused != wantRefused[port] {
				t.Fatalf("port %d: %d frames unreported; %d refused, want %d", port, len(e.pending), e.refused, wantRefused[port])
			}
		}
	}
	if s.ring.Load() == nil {
		t.Error("the ring was never mapped")
	}
}
