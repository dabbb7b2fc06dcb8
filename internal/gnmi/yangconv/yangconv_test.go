package yangconv_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding/unicode"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

func full(t *testing.T) *datatree.Node {
	return expect.Value(yangconv.ReadFile("testdata/full.yaml"))(t)
}

func fullConfig() *config.Config {
	addr, prefix := netip.MustParseAddr, netip.MustParsePrefix
	boundary := config.Boundary{
		Send: config.Limit{Denied: true, Groups: []netip.Prefix{prefix("239.1.0.0/16")}, Sources: []netip.Prefix{prefix("192.0.2.1/32")}},
		Join: config.Limit{Denied: true, Groups: []netip.Prefix{prefix("ff3e::/16")}, Sources: []netip.Prefix{prefix("192.0.2.0/24")}},
	}
	return &config.Config{
		Node: config.Node{Name: "PE1", Index: 1, Address: addr("2001:db8::1"), MaxLink: 16, CoreMTU: 1400, NIFTFromRoutes: true, LocalInterface: "mrh0", SenderRate: 20e6,
			FastReroute: config.FastReroute{Enabled: true, Scheme: "adaptive", FallbackScheme: "rbs", HeaderBudget: 32},
			Discovery:   config.Discovery{Enabled: true, BFD: fib.BFD{Enabled: true, Interval: 50 * time.Millisecond, Multiplier: 5}}},
		Peering: config.Peering{Accept: true, Port: 4000, Peers: []string{"hub.example.net:4001"}},
		Interfaces: []config.Interface{
			{Name: "core0", MayBeAbsent: true, Cost: 7, Drained: true, Membership: config.DefaultMembership()},
			{Name: "lan0", Customer: true, AcceptTTL1: true, SenderRate: config.Unlimited, Upstream: true, NoRouterDiscovery: true, Boundary: boundary, NoElection: true, Membership: config.Membership{
				Enabled: true, FastLeave: true, QueryInterval: time.Minute, QueryResponseInterval: 5 * time.Second, LastMemberQueryInterval: time.Second / 2,
				StaticJoins: []config.StaticJoin{{Group: addr("232.1.1.9")}, {Group: addr("232.1.1.10"), Sources: []netip.Addr{addr("192.0.2.1")}}},
			}},
		},
		Links: []fib.Link{
			{Number: 2, Type: sdk.LinkEgress, Interface: "core0", NeighborAddress: addr("fe80::2"), NeighborIndex: 2, Drained: true, Encapsulation: fib.EncapUnicast,
				BFD: fib.BFD{Enabled: true, Interval: 20 * time.Millisecond, Multiplier: 4}},
			{Number: 10, Type: sdk.LinkLocal},
		},
		NIFT: []fib.NIFTEntry{{Index: 3, NextHopAddress: addr("fe80::2"), NextHopIndex: 2, Link: 2}},
		Schemes: []config.Scheme{{
			Name: "other", KernelForwarder: config.KernelOff, Disabled: true, Plugin: "vendor", SHA256: fmt.Sprintf("%064d", 1), RoutingType: 253, HeaderBudget: 128,
			Options: map[string]string{"width": "007"},
		}},
		Domain: []*config.DomainNode{
			{Name: "P1", Index: 2, Role: config.RoleTransit},
			{Name: "PE1", Index: 1, Address: addr("2001:db8::1"), LocalLink: 10, SplitLink: 11, MaxLink: 16,
				Links: []config.DomainLink{{Number: 2, Neighbor: "P1", Type: sdk.LinkEgress, Cost: 5, Disabled: true}}},
			{Name: "Zürich", Index: 3, Role: config.RoleClient},
		},
		Trees: []*config.Tree{
			{Name: "radio", Group: prefix("ff3e::/96"), Scheme: "flexbits", DisjointFrom: "tv"},
			{Name: "tv", Group: prefix("232.1.1.1/32"), Source: prefix("192.0.2.1/32"), Scheme: "rbs", Egresses: []string{"Zürich"}, Paths: [][]string{{"PE1", "P1", "Zürich"}},
				EgressMode: config.EgressesDynamic, FixedEgresses: []string{"Zürich"}},
		},
	}
}

func TestDecodeAndEncode(t *testing.T) {
	for root, c := range map[*datatree.Node]*config.Config{full(t): fullConfig(), nil: {Node: config.Node{CacheSize: config.DefaultCacheSize}}} {
		if diff := cmp.Diff(c, expect.Value(new(yangconv.Decoder).Decode(root))(t), cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{})); diff != "" {
			t.Errorf("Decode (-want +got):\n%s", diff)
		}
		if diff := cmp.Diff(root.String(), expect.Value(yangconv.Encode(c))(t).String()); diff != "" {
			t.Errorf("Encode (-want +got):\n%s", diff)
		}
	}
}

// With TestDecodeAndEncode, this fails for a config leaf that bind.go lacks.
func TestFullHasEveryConfigLeaf(t *testing.T) {
	seen := map[*datatree.Schema]bool{}
	datatree.Diff(nil, full(t), func(_ datatree.Path, _, n *datatree.Node) bool {
		seen[n.Schema()] = true
		return true
	})
	yangconv.Schema().SelectLeaves(func(leaf *datatree.Schema) bool {
		if leaf.Config && !seen[leaf] {
			t.Errorf("testdata/full.yaml lacks a leaf named %s: add it, with a value other than its default", leaf.Name)
		}
		return false
	})
}

// A leaf's Go constant is its position in the model's enumeration.
func TestEnumConstantsFollowTheModel(t *testing.T) {
	want := map[string][]string{
		"links link config type":                 {sdk.LinkP2P: "p2p", sdk.LinkEgress: "egress", sdk.LinkSplit: "split", sdk.LinkLocal: "local"},
		"links link config encapsulation":        {fib.EncapMRH: "mrh", fib.EncapBare: "bare", fib.EncapUnicast: "unicast"},
		"domain nodes node config role":          {config.RoleEdge: "edge", config.RoleTransit: "transit", config.RoleClient: "client"},
		"schemes scheme config kernel-forwarder": {config.KernelIfBundled: "bundled", config.KernelAllowed: "allowed", config.KernelOff: "off"},
		"interfaces interface config role":       {"core", "customer"}, // a bool in Go
	}
	for path, names := range want {
		expect.Equal(t, yangconv.Schema().Child("mrh").Child(strings.Fields(path)...).Type.EnumNames(), names)
	}
}

func TestEncodeKeepsAnEmptyOptionValue(t *testing.T) {
	options := map[string]string{"width": ""}
	root := expect.Value(yangconv.Encode(&config.Config{Schemes: []config.Scheme{{Name: "s", Options: options}}}))(t)
	expect.NoError(t, datatree.Validate(root, nil))
	expect.Equal(t, expect.Value(new(yangconv.Decoder).Decode(root))(t).Schemes[0].Options, options)
}

func TestYanglintAcceptsTheJSON(t *testing.T) {
	file := filepath.Join(t.TempDir(), "full.json")
	expect.NoError(t, os.WriteFile(file, yangconv.Schema().Select(yangconv.Path()).Effective(full(t)).AppendJSON(nil), 0o600))
	output, err := exec.Command(testenv.Tool(t, "yanglint"), "--type=data", testenv.Path("yang", "mrh.yang"), file).CombinedOutput()
	if err != nil || len(output) > 0 {
		t.Errorf("%v: %s", err, output)
	}
}

func TestEncodeLosesNoEntry(t *testing.T) {
	c := fullConfig()
	c.Trees = append(c.Trees, c.Trees[0])
	if _, err := yangconv.Encode(c); err == nil || !strings.Contains(err.Error(), "radio") {
		t.Errorf("got %v", err)
	}
}

func edited(t *testing.T, root *datatree.Node, at datatree.Path, json string) *datatree.Node {
	e := datatree.Edit(root)
	e.Replace(at, expect.Value(yangconv.Schema().ParseJSON(at, []byte(json), datatree.FromSet))(t))
	return e.Root()
}

func TestDecoderSharesWithTheAcceptedVersion(t *testing.T) {
	var d yangconv.Decoder
	root := full(t)
	first := expect.Value(d.Decode(root))(t)
	d.Accept()
	expect.Value(d.Decode(edited(t, root, yangconv.Path("trees"), "{}")))(t) // never accepted

	// Even a replace of everything keeps what is equal.
	changed := strings.NewReplacer(`"radio"`, `"a"`, `"transit"`, `"edge"`).Replace(root.String())
	second := expect.Value(d.Decode(edited(t, root, nil, changed)))(t)
	if second.Trees[1] != first.Trees[1] || second.Domain[1] != first.Domain[1] || second.Domain[2] != first.Domain[2] {
		t.Error("an unchanged entry has a new pointer")
	}
	if second.Trees[0].Name != "a" || second.Domain[0].Role != config.RoleEdge || first.Domain[0].Role != config.RoleTransit {
		t.Error("a changed entry is stale, or was changed in place")
	}
}

func TestDecodeNamesThePath(t *testing.T) {
	root := full(t)
	const joins = "interfaces interface lan0 membership static-joins"
	for _, c := range []struct{ at, json, want string }{
		{"node config address", `"192.0.2.1"`, "not an IPv6 unicast address"},
		{"node config address", `"::ffff:192.0.2.1"`, "not an IPv6 unicast address"},
		{"node config address", `"2001:db8::1/64"`, "is a prefix"},
		{"links link 2 config neighbor-address", `"fe80::1%eth0"`, "has a zone"},
		{"nift entry 3 config next-hop-address", `"ff02::1"`, "not an IPv6 unicast address"},
		{"domain nodes node P1 config address", `"::"`, "not an IPv6 unicast address"},
		{"domain nodes node PE1 links link 2 config type", `"local"`, "p2p or egress"},
		{"trees tree tv config group", `"232.1.1"`, "neither an address nor a prefix"},
		{"trees tree tv config group", `"10.0.0.0/8"`, "not a multicast address or prefix"},
		{"trees tree tv config group", `"224.0.0.0/3"`, "not a multicast address or prefix"},
		{"trees tree tv config source", `"232.0.0.0/8"`, "not a unicast address or prefix"},
		{"trees tree tv config source", `"2001:db8::1"`, "of the group's family"},
		{"trees tree tv config source", `"255.255.255.255"`, "not a unicast address"},
		{"trees tree tv paths path Zürich config nodes", `["PE1","P1"]`, "must end at the egress"},
		{joins + " static-join 232.1.1.9 config sources", `["232.0.0.1"]`, "not a unicast address"},
		{joins, `{"static-join":[{"group":"ff3e::a"},{"group":"FF3E::A"}]}`, "is given twice"},
	} {
		at := yangconv.Path(strings.Fields(c.at)...)
		_, err := yangconv.Schema().ParseJSON(at, []byte(c.json), datatree.FromSet)
		if err == nil {
			_, err = new(yangconv.Decoder).Decode(edited(t, root, at, c.json))
		}
		if err == nil || !strings.HasPrefix(err.Error(), at.String()) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s = %s: got %v, want %q in it", at, c.json, err, c.want)
		}
	}
}

func TestParseForms(t *testing.T) {
	const want = `{"mrh:mrh":{"node":{"config":{"name":"no"}}}}`
	utf16 := expect.Value(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(want))(t)
	for _, text := range []string{
		want, utf16, "\ufeff" + want, "[" + want + "]",
		"mrh:\r\n  node: {config: {name: no}}\r\n  trees:\r\n",
		"mrh:node: {config: {name: no}, state: {name: other}}\nnift: {entry: [{index: 1, state: {origin: route}}]}",
		`[{"source":"r1","prefix":"mrh","updates":[{"Path":"node/config","values":{"node/config":{"name":"no"}}}]}]`,
	} {
		if got := expect.Value(yangconv.Parse([]byte(text)))(t).String(); got != want {
			t.Errorf("%q: got %s", text, got)
		}
	}
}

func TestReadFileErrors(t *testing.T) {
	file := filepath.Join(t.TempDir(), "f")
	for text, want := range map[string]string{
		"":                                   ": the file is empty",
		"hello":                              ": a configuration is a mapping",
		"node:\n  config: {}\n  config: {}":  ":3:3: the key",
		"{\n\"node\": {\n\"config\": [}\n}":  "not valid YAML or JSON",
		"nodes: []":                          `: /mrh: "nodes" is not in the model, which has node, peering, interfaces`,
		"node: {config: {index: 0}}":         ": /mrh/node/config/index: 0 is outside",
		"trees: {tree: [{name: a}]}":         ": /mrh/trees/tree[name=a]/config/group: is mandatory",
		"domain: {nodes: {node: [name: a]}}": ": /mrh/domain/nodes/node[name=a]/config/index: is mandatory",
	} {
		expect.NoError(t, os.WriteFile(file, []byte(text), 0o600))
		if _, err := yangconv.ReadFile(file); err == nil || !strings.HasPrefix(err.Error(), file) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q in it", text, err, want)
		}
	}
}

// FuzzParse checks that whatever is accepted can be stored and read again.
func FuzzParse(f *testing.F) {
	seed, err := os.ReadFile("testdata/full.yaml")
	if err != nil {
		f.Fatal(err)
	}
	root, _ := yangconv.Parse(seed)
	f.Add(seed)
	f.Add(root.AppendJSON(nil))
	f.Add([]byte(`[{"updates":[{"Path":"mrh/trees/tree[name=a]/config/group","values":{"":"ff3e::1"}}]}]`))
	f.Fuzz(func(t *testing.T, data []byte) {
		root, err := yangconv.Parse(data)
		if err != nil {
			return
		}
		_, _ = new(yangconv.Decoder).Decode(root)
		stored := root.AppendJSON(nil)
		if again := edited(t, nil, nil, string(stored)).AppendJSON(nil); !bytes.Equal(again, stored) {
			t.Errorf("%s came back as %s", stored, again)
		}
	})
}
