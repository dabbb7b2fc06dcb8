package netdev

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/pluginbpf"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// scripted is a forwarder whose tables are its answer to every header.
const scripted = `
struct tables { __u32 result, copies; __u16 deliver, unreachable; __u32 unused; struct mrh_copy copy[2]; };
MRH_FORWARDER(struct tables)
{
	for (int i = 0; i < 2; i++)
		mrh_duplicate(&mrh_add_copy(decision, tables->copy[i].to, tables->copy[i].own_source)->header, &tables->copy[i].header);
	decision->copies = tables->copies;
	decision->deliver = tables->deliver;
	decision->unreachable = tables->unreachable;
	return tables->result;
}`

// nodeTables has links 1 and 2, a local link 3, and the next hops 7, over link 1, and 8, over link 2.
func nodeTables(t *testing.T) *fib.Tables {
	spec := fib.Spec{Self: 9, Links: []fib.Link{{Number: 3, Type: sdk.LinkLocal}}}
	for n := range sdk.LinkNumber(2) {
		address := adjacencyOf(fib.Port(n + 1)).Destination
		spec.Links = append(spec.Links, fib.Link{Number: n + 1, NeighborAddress: address})
		spec.NIFT = append(spec.NIFT, fib.NIFTEntry{Index: sdk.NodeIndex(n + 7), NextHopIndex: sdk.NodeIndex(n + 7), NextHopAddress: address})
	}
	return expect.Value(fib.NewTables(spec))(t)
}

func answering(program []byte, node *fib.Tables, result uint32, d sdk.Decision) *Forwarder {
	le := binary.LittleEndian
	tables := le.AppendUint32(le.AppendUint32(le.AppendUint32(le.AppendUint32(nil, result), uint32(len(d.Copies))), uint32(d.Unreachable)<<16), 0)
	for _, c := range d.Copies {
		to := uint32(c.Link)
		if c.NextHop != 0 {
			to = pluginbpf.FirstNextHop + uint32(c.NextHop) - 7
		}
		tables = slices.Concat(le.AppendUint32(le.AppendUint32(tables, to), bit(c.OwnSource)<<9), c.Header, make([]byte, 520-len(c.Header)))
	}
	return &Forwarder{sdk.Kernel{Program: program, Tables: tables}, testType, node, sdk.Info{NeedsLinks: true, NeedsNIFT: true}}
}

func (k *Kernel) mustSet(t *testing.T, f *Forwarder) {
	t.Helper()
	expect.NoError(t, k.SetForwarders([]*Forwarder{f})[f.RoutingType])
}

func TestAForwardersAnswerIsCheckedAsAPluginsIs(t *testing.T) {
	k, node, program := testKernel(t, 0), nodeTables(t), testenv.KernelForwarder(t, scripted)
	random, refused := rand.New(rand.NewPCG(1, 1)), uint64(0)
	header := func() []byte { return numbered(random.Int(), []int{8, 16, 16, 48, 56, MaxHeaderLen}[random.IntN(6)]) }
	for range 150 {
		d := sdk.Decision{Unreachable: []int{0, 0, 0, 1, 40000}[random.IntN(5)], Copies: make([]sdk.Copy, random.IntN(3))}
		for i := range d.Copies {
			d.Copies[i] = []sdk.Copy{{Link: 1}, {Link: 2}, {NextHop: 7}, {NextHop: 8}, {Link: 1}, {NextHop: 8}, {Link: 3}, {}, {NextHop: 9}, {NextHop: 5000}}[random.IntN(10)]
			d.Copies[i].Header, d.Copies[i].OwnSource = header(), random.IntN(2) == 0
			d.Copies[i].Header[2] ^= byte(random.IntN(8) / 7)
		}
		want, wrong := node.CheckDecision(d, testType)
		k.mustSet(t, answering(program, node, 0, d))
		in, payload := header(), make([]byte, random.IntN(60))
		in[0] = 17
		verdict, got, err := k.try(arriving(in, payload), 0)
		expect.NoError(t, err)
		if wrong != nil {
			refused++
		}
		if drops := expect.Value(k.Totals())(t).Drops; drops[fib.DropBadPluginAnswer] != refused || (verdict == redirected) != (len(want.Copies) > 0) {
			t.Fatalf("%+v: verdict %d and drops %v, but the check says %v", d, verdict, drops, wrong)
		}
		if len(want.Copies) > 0 {
			last := want.Copies[len(want.Copies)-1]
			last.Header[0] = in[0]
			expect.Equal(t, got, leaving(last, payload))
		}
	}
	totals := expect.Value(k.Totals())(t)
	if totals.Decided[testType] != 150 || totals.Decisions != 0 || refused < 30 || refused > 120 {
		t.Errorf("%d packets, %d cached decisions, %d refused", totals.Decided[testType], totals.Decisions, refused)
	}
}

func TestAForwarderMayRefuseOrDecline(t *testing.T) {
	k, node, program := testKernel(t, 0), nodeTables(t), testenv.KernelForwarder(t, scripted)
	const packets, malformed, tooLarge, nonsense = 100, 1, 2, 77
	punts := func(result uint32) (n uint64) {
		k.mustSet(t, answering(program, node, result, sdk.Decision{}))
		for range packets {
			if !k.knows(t, numbered(1, 16)) {
				n++
			}
		}
		return n
	}
	expect.Equal(t, punts(tooLarge), packets)
	expect.Equal(t, punts(nonsense), 0)
	reported := punts(malformed) // one for each CPU that it ran on
	drops := expect.Value(k.Totals())(t).Drops
	if reported == 0 || int(reported) > len(k.counters) || drops[fib.DropMalformedHeader] != packets-reported || drops[fib.DropBadPluginAnswer] != packets {
		t.Errorf("%d reported, and the drops %v", reported, drops)
	}
}

func TestARefusedForwarderSparesTheOthersAndLeavesTheCache(t *testing.T) {
	testenv.Long(t, "it runs the verifier many times")
	k, node, c := testKernel(t, 1), nodeTables(t), sdk.Copy{Link: 1, Header: numbered(2, 16)}
	good := answering(testenv.KernelForwarder(t, scripted), node, 0, sdk.Decision{Copies: []sdk.Copy{c}})
	unsafe, garbage, overfull := *good, *good, *good
	unsafe.RoutingType, unsafe.Program = 1, testenv.KernelForwarder(t, "MRH_FORWARDER(__u8) { return tables[1]; }")
	garbage.RoutingType, garbage.Program = 2, []byte("not ELF")
	overfull.RoutingType, overfull.Tables = 3, make([]byte, 5000)

	refused := k.SetForwarders([]*Forwarder{&unsafe, good, &garbage, &overfull})
	expect.Error(t, refused[1], "the verifier refuses it")
	expect.Error(t, refused[2], "not eBPF")
	expect.Error(t, refused[3], "5000 bytes of tables")
	expect.Equal(t, k.knows(t, numbered(1, 16)), true)

	unsafe.RoutingType = testType
	expect.Error(t, k.SetForwarders([]*Forwarder{&unsafe})[testType], "the verifier refuses it")
	expect.Equal(t, k.knows(t, numbered(1, 16)), false)
	k.learn(numbered(1, 16), fib.Copy{Port: 1, Header: c.Header})
	expect.Equal(t, k.knows(t, numbered(1, 16)), true)
}

// The kernel reuses its last decision, and also the memory of old tables.
func TestARepeatedHeaderMeetsTheNewestTables(t *testing.T) {
	k, node, program := testKernel(t, 0), nodeTables(t), testenv.KernelForwarder(t, scripted)
	payload := make([]byte, 64) // long enough for the short path
	for n := range 5 {
		for range pluginbpf.Versions {
			k.mustSet(t, answering(program, node, 0, sdk.Decision{Copies: []sdk.Copy{{Link: 1, Header: numbered(n, 16)}}}))
		}
		for range 20 {
			_, got, err := k.try(arriving(numbered(1, 16), payload), 0)
			expect.NoError(t, err)
			expect.Equal(t, got, leaving(fib.Copy{Port: 1, Header: numbered(n, 16)}, payload))
		}
	}
}

func TestEachPacketMeetsOneVersionOfTheTables(t *testing.T) {
	k, node, program := testKernel(t, 0), nodeTables(t), testenv.KernelForwarder(t, scripted)
	var versions []*Forwarder
	var frames [][]byte
	for n := range 7 { // not a multiple of the versions that the kernel holds
		header := append(numbered(0, MaxHeaderLen)[:3], bytes.Repeat([]byte{byte(n)}, MaxHeaderLen-3)...)
		link := sdk.LinkNumber(1 + n%2)
		versions = append(versions, answering(program, node, 0, sdk.Decision{Copies: []sdk.Copy{{Link: link, Header: header}}}))
		frames = append(frames, leaving(fib.Copy{Port: fib.Port(link), Header: header}, nil))
	}
	k.mustSet(t, versions[0])
	var done atomic.Bool
	var sending sync.WaitGroup
	sending.Go(func() {
		for !done.Load() {
			_, got, err := k.try(arriving(numbered(1, 16), nil), 0)
			if !slices.ContainsFunc(frames, func(f []byte) bool { return bytes.Equal(f, got) }) {
				t.Errorf("sent %x, %v", got, err)
				return
			}
		}
	})
	for n := range 100 {
		k.mustSet(t, versions[n%len(versions)])
	}
	done.Store(true)
	sending.Wait()
}

// Run this on the oldest kernel that you can: its verifier follows less of a program's logic.
func TestTheBundledForwardersLinkTogether(t *testing.T) {
	k, node := testKernel(t, 0), nodeTables(t)
	var all []*Forwarder
	for _, plugin := range bundled.Plugins() {
		for _, scheme := range plugin.Schemes {
			info := scheme.Info()
			f := expect.Value(scheme.NewForwarder(sdk.Settings{RoutingType: info.RoutingType}, node.ForScheme(info)))(t)
			all = append(all, &Forwarder{f.(sdk.KernelForwarder).Kernel(), info.RoutingType, node, info})
		}
	}
	for routingType, err := range k.SetForwarders(all) {
		t.Errorf("routing type %d: %v", routingType, err)
	}
}
