package netdev

import (
	"bytes"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
)

// whileChanging runs the program on a frame again and again, while another goroutine switches
// between two states. Each run must send one of the two frames.
func whileChanging(t *testing.T, k *Kernel, change func(state int), in []byte, want [2][]byte) {
	var stop atomic.Bool
	var changing sync.WaitGroup
	defer changing.Wait()
	defer stop.Store(true)
	change(0)
	changing.Go(func() {
		for n := 1; !stop.Load(); n++ {
			change(n % 2)
		}
	})
	var seen [2]int
	for min(seen[0], seen[1]) < 10_000 {
		verdict, got, err := k.try(in, 0)
		expect.NoError(t, err)
		switch {
		case verdict == redirected && bytes.Equal(got, want[0]):
			seen[0]++
		case verdict == redirected && bytes.Equal(got, want[1]):
			seen[1]++
		default:
			t.Fatalf("after %v runs, verdict %d:\n%x is neither\n%x nor\n%x", seen, verdict, got, want[0], want[1])
		}
	}
}

func TestACopyNeverMixesOldAndNewState(t *testing.T) {
	k, payload := testKernel(t, 10), make([]byte, 100)
	addresses := [2]netip.Addr{netip.MustParseAddr("fd01::1"), netip.MustParseAddr("fd02::2")}

	for name, length := range map[string]int{"adjacency, short header": 16, "adjacency, long header": MaxHeaderLen} {
		t.Run(name, func(t *testing.T) {
			in, out := numbered(1, length), numbered(2, length)
			k.learn(in, fib.Copy{Port: 1, Header: out})
			var want [2][]byte
			adjacencies := [2]Adjacency{adjacencyOf(1), adjacencyOf(2)}
			for i := range adjacencies {
				adjacencies[i].Destination = addresses[i]
				want[i] = mrhFrame(adjacencies[i], upstream, 8, out, payload)
			}
			whileChanging(t, k, func(i int) { _ = k.SetAdjacency(1, adjacencies[i]) }, arriving(in, payload), want)
		})
	}

	t.Run("flood list", func(t *testing.T) {
		lists := [2][]fib.Port{{10, 11, 12}, {13}}
		for port := fib.Port(10); port <= 13; port++ {
			expect.NoError(t, k.SetAdjacency(port, bareAdjacency(port)))
		}
		header, datagram := numbered(3, 8), testDatagram(false, 0)
		k.learnDecision(header, fib.Decision{Deliver: true})
		whileChanging(t, k, func(i int) { k.SetFlood(lists[i]) }, arriving(header, datagram), [2][]byte{bareFrame(12, datagram), bareFrame(13, datagram)})
	})

	t.Run("own address", func(t *testing.T) {
		in, out, linkLocal := numbered(4, 16), numbered(5, 16), Adjacency{Destination: netip.MustParseAddr("fe80::1")}
		k.learn(in, fib.Copy{Port: 3, Header: out, OwnSource: true})
		want := [2][]byte{mrhFrame(adjacencyOf(3), addresses[0], 8, out, payload), mrhFrame(adjacencyOf(3), addresses[1], 8, out, payload)}
		claim := func(i int) { _ = k.SetClaim(Claim{RoutingTypes: []uint8{testType}, Addresses: addresses[i : i+1]}) }
		whileChanging(t, k, claim, mrhFrame(linkLocal, upstream, 9, in, payload), want)
	})
}

func (k *Kernel) learnDecision(header []byte, d fib.Decision) {
	seed := k.seed(testType)
	k.install(seed, hashHeader(seed, header), header, d)
}

func bareAdjacency(port fib.Port) Adjacency {
	a := adjacencyOf(port)
	a.Encapsulation = fib.EncapBare
	return a
}

func bareFrame(port fib.Port, d packet.Datagram) []byte {
	frame := append(make([]byte, packet.EthernetLen), d...)
	d.PutEthernet(frame, adjacencyOf(port).SourceMAC)
	return frame
}
