//go:build linux

package cabled_test

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// forgedHello follows docs/reference/lans.md. It comes from the MAC address 02:00:00:00:00:peer, and
// actively claims to send some flows out, whose sources are numbered from first.
func forgedHello(peer byte, first, claims int) []byte {
	frame := []byte{3, 'm', 'r', 'h', 0, 0, 2, 0, 0, 0, 0, peer, 0x88, 0xb5, 'M', 'R', 'H', 1, 0, byte(claims)}
	frame = append(frame, make([]byte, 6+4+4+16)...)
	source, group := netip.MustParseAddr("2001:db8:f::").AsSlice(), netip.MustParseAddr("ff1e::f").AsSlice()
	for i := range claims {
		binary.BigEndian.PutUint32(source[12:], uint32(first+i))
		frame = slices.Concat(frame, source, group, []byte{1, 2}, make([]byte, 2+8))
	}
	return frame
}

func TestForgedHellosHarmOnlyTheirOwnLAN(t *testing.T) {
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		s := newSites(t, site{routers: []forward.Datapath{datapath}}, site{routers: []forward.Datapath{datapath}})
		s.Cable("b1:other", "forger:eth0")
		s.Machine("forger").Address(t, "eth0", "10.0.9.1/24", "2001:db8:9::1/64")
		groups := s.addGroups("egresses: [b1]", "a1")
		s.apply(t)
		b1, forger := s.nodes["b1"], s.Tap(t, "forger:eth0")
		b1.Set(t, harness.Update("/mrh/interfaces", `{"interface": [{"name": "other", "config": {"role": "customer"}}]}`))
		state := func() (peers int, refused uint64) {
			election := b1.Get(t, "/mrh/interfaces").GetInterfaces().GetInterface("other").GetOrCreateElection()
			return len(election.GetOrCreatePeers().Peer), election.GetState().GetRefusedHellos()
		}
		awaitRefused := func(what string, n uint64) {
			t.Helper()
			expect.Eventually(t, "it refuses "+what, func() bool { _, refused := state(); return refused >= n })
		}
		var streams []*harness.Stream
		var stops []func() int
		for _, group := range groups {
			stream := s.stream(t, group)
			streams, stops = append(streams, stream), append(stops, harness.SendInBackground(t, stream.Sender))
		}

		const garbage = 100
		random, whole := rand.New(rand.NewPCG(1, 0)), forgedHello(1, 0, 3)
		for range garbage {
			frame := slices.Clone(whole[:18+random.IntN(len(whole)-18)])
			for i := 20; i < len(frame); i++ {
				frame[i] = byte(random.Uint32())
			}
			forger.Send(t, frame)
		}
		awaitRefused("garbage", garbage)
		peers, _ := state()
		expect.Named(t, "peers made of garbage", peers, 0)

		expect.Eventually(t, "it refuses too many claims", func() bool {
			for first := 0; first < lan.MaxClaims+28; first += 28 {
				forger.Send(t, forgedHello(1, first, 28))
			}
			time.Sleep(harness.StrayWait)
			_, refused := state()
			return refused > garbage
		})

		_, refused := state()
		for peer := range byte(100) {
			forger.Send(t, forgedHello(peer, 0, 1))
		}
		awaitRefused("too many peers", refused+100-2*uint64(lan.MaxPeers))
		peers, _ = state()
		expect.Named(t, "peers", peers, lan.MaxPeers)

		// The forger's own LAN recovers, and the other never noticed.
		for i, stream := range streams {
			s.Stream(t, groups[i], "a-sender:eth0", "forger:eth0").AwaitMore(t, 10, "forger:eth0")
			stops[i]()
			stream.Lossless(t, listenerB)
		}
		expect.Named(t, "peers on the other LAN", len(s.election(t, "b1").GetOrCreatePeers().Peer), 0)
	})
}

func TestWithoutElectionsNoHelloIsSentOrHeeded(t *testing.T) {
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		s := newSites(t, site{routers: []forward.Datapath{datapath}}, site{routers: []forward.Datapath{datapath, datapath}})
		groups := s.addGroups("egresses: [b1, b2]", "a1")
		s.apply(t)
		const enabled = "/mrh/interfaces/interface[name=lan]/election/config/enabled"
		s.nodes["b2"].Set(t, harness.Update(enabled, "false"))
		expect.Eventually(t, "b1 has lost its peer", func() bool { return len(s.peersUp(t, "b1")) == 0 })
		time.Sleep(500 * time.Millisecond) // two hellos
		expect.Named(t, "b1's peers", s.peersUp(t, "b1"), nil)
		expect.Named(t, "b2's peers", len(s.election(t, "b2").GetOrCreatePeers().Peer), 0)
		for _, group := range groups {
			stream := s.stream(t, group)
			expect.NoError(t, stream.Send(t.Context(), 50, 0))
			expect.Eventually(t, "both routers have forwarded", func() bool { return stream.Receivers[listenerB].Tally().Duplicates == 50 })
		}

		s.nodes["b2"].Set(t, harness.Update(enabled, "true"))
		s.awaitReady(t)
		for _, group := range groups {
			s.stream(t, group).Deliver(t, 50, listenerA, listenerB)
		}
	})
}
