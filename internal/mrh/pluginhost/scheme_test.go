package pluginhost

import (
	"bytes"
	"errors"
	"runtime"
	"slices"
	"strings"
	"testing"
	"weak"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

var fakeEntry = config.Scheme{Name: "fake"}

func TestEveryBundledSchemeOpens(t *testing.T) {
	f := newFixture(t, Config{})
	for _, p := range bundled.Plugins() {
		for _, scheme := range p.Schemes {
			s := f.open(config.Scheme{Name: scheme.Info().Name})
			expect.Equal(t, s.Info(), scheme.Info())
			expect.Equal(t, s.Status(), Status{Plugin: p.Name, Running: true, PID: s.Status().PID})
		}
	}
}

func TestOpenRefuses(t *testing.T) {
	f := newFixture(t, Config{}, "fake")
	defer f.open(fakeEntry).Close()
	for want, entry := range map[string]config.Scheme{
		`unknown option "size"; fake has color, mood`:        {Name: "fake", Options: map[string]string{"size": "1"}},
		`option color must be one of red, blue, not "green"`: {Name: "fake", Options: map[string]string{"color": "green"}},
		"too sour":                               {Name: "fake", Options: map[string]string{"mood": "sour"}},
		"panic: too wild":                        {Name: "fake", Options: map[string]string{"mood": "wild"}},
		"from 8 to 2048 bytes, not 4096":         {Name: "fake", HeaderBudget: 4096},
		`has no scheme "other", only fake, twin`: {Name: "other", Plugin: "fake"},
		"mrh-plugin-absent: no such file":        {Name: "absent"},
	} {
		_, err := f.Open(t.Context(), entry)
		expect.Error(t, err, want)
	}
}

func TestSettingsAndTablesArriveWhole(t *testing.T) {
	f := newFixture(t, Config{}, "fake")
	expect.Equal(t, f.open(fakeEntry).Settings(),
		sdk.Settings{RoutingType: fakeType, HeaderBudget: sdk.MaxHeaderLen, Options: map[string]string{"color": "red", "mood": "calm"}})

	s := f.open(config.Scheme{Name: "fake", RoutingType: 9, HeaderBudget: 64, Options: map[string]string{"color": "blue"}})
	want := fakeForwarder{
		sdk.Settings{RoutingType: 9, HeaderBudget: 64, Options: map[string]string{"color": "blue", "mood": "calm"}},
		sdk.Tables{
			Self: 7, MaxLink: 9,
			Links: []sdk.Link{{Number: 1, Neighbor: 2}, {Number: 3, Type: sdk.LinkEgress, Neighbor: 4, Client: true}, {Number: 5, Type: sdk.LinkLocal}},
			NIFT:  []sdk.NextHop{{Index: 2, Egresses: sdk.Mask{0x41, 0x80}}},
		},
	}
	expect.Equal(t, s.Info(), fakeScheme{"fake"}.Info())
	expect.Equal(t, f.load(s, want.Tables).Report(), want.Report())

	_, err := s.Load(t.Context(), sdk.Tables{Self: refusedSelf})
	expect.Error(t, err, "not these tables")
}

func TestEncodeAnswersEachTreeAcrossBatches(t *testing.T) {
	s := newFixture(t, Config{}, "fake").open(fakeEntry)
	leaf := &sdk.Node{Name: "leaf", Index: 3, Egress: true, LocalLink: 2, MaxLink: 2}
	transit := &sdk.Node{Index: 2, SplitLink: 9, Branches: []sdk.Branch{{Link: sdk.Link{Number: 4, Type: sdk.LinkEgress, Neighbor: 3, Client: true}, To: leaf}}}
	trees := make([]*sdk.Node, encodeBatchNodes/2)
	for i := range trees {
		trees[i] = &sdk.Node{Index: sdk.NodeIndex(i + 1), Branches: []sdk.Branch{{Link: sdk.Link{Number: 1}, To: transit}, {Link: sdk.Link{Number: 2}, To: leaf}}}
	}
	got, err := s.Encode(t.Context(), append(trees, &sdk.Node{Name: "refuse"}, &sdk.Node{Name: "panic"}, &sdk.Node{Name: "Z\xfcrich"}))
	expect.NoError(t, err)
	for i, tree := range trees {
		if c := got[i].Copies; len(c) != 1 || c[0].NextHop != tree.Index || !c[0].OwnSource || !bytes.Equal(c[0].Header, toJSON(tree)) {
			t.Fatalf("tree %d: got %+v, want %s", i, got[i], toJSON(tree))
		}
	}
	refused, panicked, latin1 := got[len(trees)].Err, got[len(trees)+1].Err, got[len(trees)+2].Err
	expect.Error(t, refused, "no room")
	expect.Error(t, panicked, "panic: bad tree")
	if errors.Is(refused, ErrBadAnswer) || !errors.Is(panicked, ErrBadAnswer) {
		t.Errorf("only the panic is a bad answer: %v; %v", refused, panicked)
	}
	expect.NoError(t, latin1)
}

func TestDecodeKeepsTheFieldsBeforeAFault(t *testing.T) {
	s := newFixture(t, Config{}, "fake").open(fakeEntry)
	view := sdk.View{At: 2, Nodes: map[sdk.NodeIndex]sdk.NodeView{2: {Name: "P1", Tables: tablesWithLinks(2)}}}
	fields, err := s.Decode(t.Context(), command(refuse), view)
	expect.Error(t, err, "cut short")
	expect.Equal(t, fields, []sdk.Field{{Name: "view", Offset: 8, Width: 16, Value: string(toJSON(view)), Note: `a\x1b[2Jb`, Depth: 1}})
}

func TestABadHeaderCostsOnlyItsOwnAnswer(t *testing.T) {
	f := newFixture(t, Config{}, "fake")
	s := f.open(fakeEntry)
	deliver := append(command(replicate), make([]byte, 8)...)
	deliver[4] = 1
	got, err := f.load(s, tablesWithLinks(2)).Forward(t.Context(), [][]byte{command(replicate), command(refuse), command(panicInCall), deliver})
	expect.NoError(t, err)
	expect.Equal(t, got[0], Answer{Decision: sdk.Decision{Copies: []sdk.Copy{{Link: 1, Header: command(replicate)}, {Link: 2, Header: command(replicate)}}}})
	expect.Error(t, got[1].Err, "bad\\nbyte \uFFFD")
	expect.Error(t, got[2].Err, "panic: runtime error: slice bounds out of range")
	expect.Equal(t, got[3], Answer{Decision: sdk.Decision{Deliver: true, Copies: []sdk.Copy{{Link: 1, Header: deliver}, {Link: 2, Header: deliver}}}})
	if errors.Is(got[1].Err, ErrBadAnswer) || !errors.Is(got[2].Err, ErrBadAnswer) || s.Status().Restarts != 0 {
		t.Errorf("got %v and %v, with status %+v", got[1].Err, got[2].Err, s.Status())
	}
}

func TestForwardSplitsABatchWhoseAnswerWouldNotFit(t *testing.T) {
	f := newFixture(t, Config{}, "fake")
	headers := make([][]byte, 80) // with 128 links, 20 MiB of copies
	for i := range headers {
		headers[i] = sdk.NewHeader(fakeType, sdk.MaxHeaderLen)
		headers[i][5] = byte(i)
	}
	got, err := f.load(f.open(fakeEntry), tablesWithLinks(128)).Forward(t.Context(), headers)
	expect.NoError(t, err)
	for i, a := range got {
		if len(a.Decision.Copies) != 128 || !bytes.Equal(a.Decision.Copies[127].Header, headers[i]) {
			t.Fatalf("header %d has the wrong answer", i)
		}
	}
}

func TestAKeptHeaderDoesNotPinItsBatch(t *testing.T) {
	f := newFixture(t, Config{}, "fake")
	got, err := f.load(f.open(fakeEntry), tablesWithLinks(4)).Forward(t.Context(), slices.Repeat([][]byte{command(replicate)}, 64))
	expect.NoError(t, err)
	kept, other := got[0].Decision.Copies[0].Header, weak.Make(&got[1].Decision.Copies[0].Header[0])
	runtime.GC()
	if other.Value() != nil {
		t.Error("another answer's header is still in memory")
	}
	runtime.KeepAlive(kept)
}

func TestForwardersStandSideBySideUntilClosed(t *testing.T) {
	f := newFixture(t, Config{}, "fake")
	s := f.open(fakeEntry)
	var all []*Forwarder
	for i := range 100 {
		all = append(all, f.load(s, sdk.Tables{Self: sdk.NodeIndex(i)}))
	}
	for i, fw := range all {
		expect.Equal(t, forwardOne(t, fw, command(replicate)).Decision.Unreachable, i)
	}
	for _, fw := range all[1:] {
		fw.Close()
		fw.Close()
	}
	if _, err := all[1].Forward(t.Context(), [][]byte{command(replicate)}); !errors.Is(err, ErrUnavailable) {
		t.Errorf("a closed forwarder returned %v", err)
	}
	expect.Eventually(t, "the plugin has freed the tables", func() bool { return forwardOne(t, all[0], command(countForwarders)).Decision.Unreachable == 1 })
}

func TestAPluginImportsNothingOfTheNode(t *testing.T) {
	node := []string{"openconfig", "netlink", "mrh-nos/internal/netdev", "mrh-nos/internal/mrh/pluginhost"}
	// Only a plugin's tests load its kernel forwarder. Package bundled imports what its executable does.
	for packages, banned := range map[string][]string{"./plugins/...": node, "./internal/mrh/bundled": {"cilium/ebpf"}} {
		out := string(expect.Value(testenv.Go("list", "-deps", packages).Output())(t))
		if !strings.Contains(out, "hashicorp/go-plugin") {
			t.Fatalf("go list printed %s", out)
		}
		for _, name := range banned {
			if strings.Contains(out, name) {
				t.Errorf("%s imports %s", packages, name)
			}
		}
	}
}
