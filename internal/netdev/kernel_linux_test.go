package netdev

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// These tests give frames straight to the program, which is attached to nothing. Their
// ports lead to a device that does not exist, so only a replication list's last copy is ever seen.
const (
	testType     = 253
	noSuchDevice = 1<<31 - 1
	redirected   = 7 // TC_ACT_REDIRECT
	punted       = 0 // TC_ACT_OK
)

var (
	own      = netip.MustParseAddr("2001:db8::1")
	upstream = netip.MustParseAddr("2001:db8::2")
)

func adjacencyOf(port fib.Port) Adjacency {
	return Adjacency{
		Ifindex: noSuchDevice, MTU: 9000, SourceMAC: MAC{2, byte(port)}, DestinationMAC: MAC{6, byte(port)},
		Destination: netip.AddrFrom16([16]byte{0xfd, 15: byte(port)}),
	}
}

func testKernel(t *testing.T, cacheSize int) *Kernel {
	testenv.Root(t)
	k, err := FullSize.LoadKernel()
	expect.NoError(t, err)
	t.Cleanup(k.Close)
	k.SetCacheSize(cacheSize)
	expect.NoError(t, k.SetClaim(Claim{RoutingTypes: []uint8{testType}, Addresses: []netip.Addr{own}}))
	for port := range fib.Port(MaxCopies) {
		expect.NoError(t, k.SetAdjacency(port, adjacencyOf(port)))
	}
	return k
}

// learn is Offer without the queue.
func (k *Kernel) learn(header []byte, copies ...fib.Copy) {
	k.learnDecision(header, fib.Decision{Copies: copies})
}

func numbered(n, length int) []byte {
	header := sdk.NewHeader(testType, length)
	binary.BigEndian.PutUint32(header[length-4:], uint32(n))
	return header
}

func mrhFrame(to Adjacency, from netip.Addr, hopLimit uint8, header, payload []byte) []byte {
	frame := slices.Concat(make([]byte, packet.EthernetLen+packet.IPv6Len), header, payload)
	packet.PutEthernet(frame, to.DestinationMAC, to.SourceMAC, packet.EtherTypeIPv6)
	outer := packet.Outer{Prefix: 0x6123_4567, HopLimit: hopLimit, Source: from.As16()}
	outer.Put(frame[packet.EthernetLen:], packet.ProtoRouting, to.Destination.As16())
	return frame
}

func arriving(header, payload []byte) []byte {
	return mrhFrame(Adjacency{Destination: own}, upstream, 9, header, payload)
}

func leaving(c fib.Copy, payload []byte) []byte {
	return mrhFrame(adjacencyOf(c.Port), map[bool]netip.Addr{false: upstream, true: own}[c.OwnSource], 8, c.Header, payload)
}

func (k *Kernel) try(frame []byte, flags uint32) (verdict uint32, after []byte, err error) {
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+2*MaxHeaderLen), Flags: flags}
	verdict, err = k.objects.FromCore.Run(&options)
	return verdict, options.DataOut, err
}

func (k *Kernel) knows(t *testing.T, header []byte) bool {
	t.Helper()
	verdict, _, err := k.try(arriving(header, nil), 0)
	if expect.NoError(t, err); verdict == punted {
		k.Handled(k.HeaderStream(header)) // or later packets would wait behind this one
	}
	return verdict != punted
}

func TestAnyShapeFollowsAnyOther(t *testing.T) {
	// With the flag, the kernel sums the frame as a NIC does, and fails the run if the sum goes wrong.
	for name, flags := range map[string]uint32{"plain": 0, "summed by the device": unix.BPF_F_TEST_SKB_CHECKSUM_COMPLETE} {
		t.Run(name, func(t *testing.T) {
			k, random := testKernel(t, 1000), rand.New(rand.NewPCG(1, 1))
			if _, _, err := k.try(arriving(nil, nil), flags); errors.Is(err, unix.EINVAL) {
				t.Skip("a test run can sum a frame only since Linux 6.11")
			}
			header := func(n int) []byte { return numbered(n, []int{8, 16, 16, 16, 48, 56, MaxHeaderLen}[random.IntN(7)]) }
			for n := range 1000 {
				in, payload, copies := header(n), bytes.Repeat([]byte{byte(n)}, random.IntN(60)), make([]fib.Copy, 1+random.IntN(4))
				for i := range copies {
					copies[i] = fib.Copy{Port: fib.Port(i + 1), OwnSource: random.IntN(2) == 0, Header: header(random.Int())}
				}
				k.learn(in, copies...) // it sorts them as they are sent
				verdict, got, err := k.try(arriving(in, payload), flags)
				if want := leaving(copies[len(copies)-1], payload); err != nil || verdict != redirected || !bytes.Equal(got, want) {
					t.Fatalf("header %x, copies %v: verdict %d, %v:\n%x, not\n%x", in, copies, verdict, err, got, want)
				}
			}
		})
	}
}

func TestTheLargestCacheIsFoundWholeAndItsMemoryIsReused(t *testing.T) {
	testenv.Long(t, "it fills large maps")
	const size = int(bpfLimitMAX_DECISIONS)
	k, chunks := testKernel(t, size), 0
	for round := range 2 {
		copyOf := func(n int) fib.Copy { return fib.Copy{Port: 1, Header: numbered(n+round, 16)} }
		for n := range size {
			k.learn(numbered(n, 16), copyOf(n))
		}
		if totals, err := k.Totals(); err != nil || totals.Decisions != size {
			t.Fatalf("%d decisions, %v", totals.Decisions, err)
		}
		for n := 0; n < size; n += 13 {
			if _, got, err := k.try(arriving(numbered(n, 16), nil), 0); err != nil || !bytes.Equal(got, leaving(copyOf(n), nil)) {
				t.Fatalf("round %d, header %d: %x, %v", round, n, got, err)
			}
		}
		if round == 0 {
			chunks = len(k.memory.chunks)
		}
		if k.Forget(testType); k.knows(t, numbered(0, 16)) {
			t.Fatal("a forgotten decision was used")
		}
		awaitFreeMemory(t, k)
	}
	if len(k.memory.chunks) != chunks {
		t.Errorf("%d chunks grew to %d", chunks, len(k.memory.chunks))
	}
}

func awaitFreeMemory(t *testing.T, k *Kernel) {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		k.mu.Lock()
		held := k.memory.forDecisions
		k.mu.Unlock()
		if held == 0 {
			return
		}
	}
	t.Fatal("the memory of forgotten decisions was never freed")
}

func TestWideDecisionsAreBoundedInBytes(t *testing.T) {
	testenv.Long(t, "it fills large maps")
	k := testKernel(t, int(bpfLimitMAX_DECISIONS))
	copies := slices.Repeat([]fib.Copy{{Port: 1, Header: numbered(0, MaxHeaderLen)}}, MaxCopies)
	const fit = maxDecisionBytes / (32 << 10)
	k.decisions.evicted = time.Now().Add(time.Hour) // holds the clock still
	for n := range fit + 10 {
		k.learn(numbered(n, MaxHeaderLen), copies...)
	}
	if !k.knows(t, numbered(fit-1, MaxHeaderLen)) || k.knows(t, numbered(fit, MaxHeaderLen)) {
		t.Errorf("%d decisions, want %d", len(k.decisions.entries), fit)
	}
}

func TestEvictionSparesTheDecisionsInUse(t *testing.T) {
	const size, every = 64, 3
	k, c := testKernel(t, size), fib.Copy{Port: 1, Header: numbered(0, 8)}
	for n := range 20 * size {
		k.decisions.evicted = time.Time{} // as if the pause were over
		k.learn(numbered(n, 8), c)
		for used := 0; used <= min(n, size-1); used += every {
			if !k.knows(t, numbered(used, 8)) {
				t.Fatalf("header %d was evicted for header %d", used, n)
			}
		}
	}
	if k.knows(t, numbered(1, 8)) || len(k.decisions.entries) > size {
		t.Errorf("an idle decision stayed, or %d are too many", len(k.decisions.entries))
	}
}

// A Set changes a port a moment before it forgets the decisions that name it.
func TestAHeaderIsNeverWrittenOverABareDatagram(t *testing.T) {
	k := testKernel(t, 1)
	k.learn(numbered(1, 16), fib.Copy{Port: 1, Header: numbered(2, 16)})
	for i, encapsulation := range []fib.Encapsulation{fib.EncapBare, fib.EncapUnicast} {
		a := adjacencyOf(1)
		a.Encapsulation = encapsulation
		expect.NoError(t, k.SetAdjacency(1, a))
		verdict, _, err := k.try(arriving(numbered(1, 16), make([]byte, 100)), 0)
		expect.NoError(t, err)
		if totals, err := k.Totals(); err != nil || verdict == redirected || totals.Drops[fib.DropLinkDown] != uint64(i+1) {
			t.Errorf("encapsulation %v: verdict %d, drops %v, %v", encapsulation, verdict, totals.Drops, err)
		}
	}
}
