package offline_test

import (
	"encoding/xml"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

const (
	paths   = "examples/topologies/paths.yaml"
	clients = "examples/topologies/clients.yaml"
	// newsHeader is what the tree "news" of paths.yaml sends to its node "south".
	newsHeader = "29010704010000000000000008828c90"
)

func TestExitStatus(t *testing.T) {
	for _, c := range []struct {
		args string
		exit int
		want string
	}{
		{"encode", 2, "accepts 1 arg"},
		{"encode " + paths, 2, `or --tree; choose from "music", `},
		{"encode " + paths + " --ingress studio", 2, "so give --ingress and --egresses"},
		{"encode " + paths + " --ingress studio --egresses ,", 2, "--egresses names no node"},
		{"encode " + paths + " --tree news --option form", 2, "expected KEY=VALUE"},
		{"encode " + paths + " --tree news --header-budget 4", 2, "from 8 to 2048"},
		{"trace " + paths + " --tree news --at south --header 00", 2, "none of the others can be"},
		{"trace " + paths + " --at south --header xyz", 2, "is not hex"},
		{"trace " + paths + " --at south --header 2900630000000000", 2, "routing type of any scheme"},
		{"decode --at south 00", 2, "--at needs --topology"},
		{"encode absent.yaml --tree news", 1, "absent.yaml: no such file"},
		{"encode go.mod --tree news", 1, "go.mod:"},
		{"encode " + paths + " --tree weather", 1, `has no tree "weather"`},
		{"encode " + paths + " --tree news --scheme none", 1, `unknown scheme "none"; choose from "adaptive", `},
		{"encode " + paths + " --tree news --option color=red", 1, `unknown option "color"`},
		{"encode " + paths + " --tree news --plugin-dir absent", 1, "absent"},
		{"encode " + paths + " --tree news --scheme " + bundled.DefaultScheme, 1, `not by link 2 of "south"`},
		{"encode " + paths + " --ingress studio --egresses hub", 1, `the transit node "hub" cannot be an egress`},
		{"encode " + paths + " --ingress attic --egresses all", 1, `has no node "attic"`},
		{"trace " + paths + " --at south --header " + newsHeader + " --scheme " + bundled.DefaultScheme, 1, "has routing type 7"},
		{"trace " + clients + " --at recorder --header " + newsHeader, 1, "is a client"},
		{"compare " + paths + " --option color=red", 1, `no scheme has the option "color"`},
		{"compare " + paths + " --tree news --scheme " + bundled.DefaultScheme, 1, "no scheme can carry"},
		{"decode", 1, "the input is empty"},
		{"decode absent.pcap", 1, "no such file"},
		{"decode 2900630000000000", 1, "no scheme has routing type 99"},
		{"decode " + newsHeader[:24], 1, "malformed headers: 1 of 1"},
	} {
		t.Run(c.args, func(t *testing.T) {
			t.Parallel()
			r := harness.Run(t, strings.Fields(c.args)...)
			if r.Code != c.exit || strings.Count(r.Stderr, "\n") != 1 {
				t.Errorf("exit %d, want %d and one line: %s", r.Code, c.exit, r.Stderr)
			}
			expect.Contains(t, r.Stderr, c.want)
		})
	}
}

func TestTraceText(t *testing.T) {
	want := `NODE               LINK  RESULT    BYTES  HEADER
headend
└─ access          1               8      2900fd020000a170
   ├─ office       2     delivers  8      2900fd000000a170
   ├─ set-top-box  3     delivers  0      none: the bare datagram
   └─ recorder     4     delivers  0      none: unicast to 2001:db8::50
`
	expect.Contains(t, succeed(t, "trace", clients, "--tree", "tv"), want, "4 copies on links, 3 deliveries, 0 drops")

	// The library gives the same answer as the command.
	host, err := pluginhost.New(pluginhost.Config{})
	if err != nil {
		t.Fatal(err)
	}
	defer host.Close()
	topo, err := topology.Load(testenv.Path(clients))
	if err != nil {
		t.Fatal(err)
	}
	expected, err := offline.Expect(t.Context(), host, topo, topo.Tree("tv"))
	if err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(want, expected.Tree()); diff != "" {
		t.Error(diff)
	}
}

func TestEncodeText(t *testing.T) {
	expect.Contains(t, succeed(t, "encode", paths, "--tree", "news"), "packet 1 of 1: link 2 to south", newsHeader, "Hdr Ext Len", "link 3 from hub to east2")
}

func TestExamplesCarryTheirTrees(t *testing.T) {
	testenv.Long(t, "it compares every scheme on every example")
	files, err := filepath.Glob(testenv.Path("examples", "topologies", "*"))
	if err != nil || len(files) == 0 {
		t.Fatalf("found %v, %v", files, err)
	}
	for _, file := range files {
		expect.Contains(t, succeed(t, "compare", file), "TOTAL BYTES")
	}
}

func chain(nodes int) string {
	text := "graph [\n"
	for i := range nodes {
		text += fmt.Sprintf("node [ id %d ]\n", i)
	}
	for i := 1; i < nodes; i++ {
		text += fmt.Sprintf("edge [ source %d target %d ]\n", i-1, i)
	}
	return text + "]"
}

func TestAPacketCrossesAtMost255Links(t *testing.T) {
	testenv.Long(t, "it runs many commands")
	r := harness.Run(t, "trace", harness.File(t, "chain.gml", chain(257)), "--ingress", "0", "--egresses", "255,256", "--json")
	got := parseJSON[trace](t, r.Stdout)
	if r.Code != 1 || len(got.Hops) != 255 || !slices.Equal(got.Delivered, []string{"255"}) {
		t.Errorf("exit %d, %d hops, delivered %v", r.Code, len(got.Hops), got.Delivered)
	}
	expect.Contains(t, r.Stderr, `"255" drops a copy: hop-limit-exceeded`)
}

// Each block of this adaptive header sends links 1 and 2 to the next block.
func TestTraceGivesUpOnAHeaderThatMultiplies(t *testing.T) {
	testenv.Long(t, "it traces copies up to the limit")
	const blocks = 31
	header := fmt.Sprintf("290ffd%02x", 4*blocks)
	for next := 4 * (blocks - 1); next >= 0; next -= 4 {
		header += fmt.Sprintf("%08x", 2<<28|1<<23|next<<15|2<<10|next<<2)
	}
	file := harness.File(t, "triangle.yaml", "{nodes: [a, b, c], links: [{a: a, b: b}, {a: b, b: c}, {a: c, b: a}]}")
	r := harness.Run(t, "trace", file, "--at", "a", "--header", header)
	if r.Code != 1 || !strings.Contains(r.Stderr, "gave up after") {
		t.Errorf("exit %d: %s", r.Code, r.Stderr)
	}
}

func TestCompare(t *testing.T) {
	// The tree has 5 links, and paths of 2, 3 and 3 links.
	tree := runJSON[comparison](t, "compare", paths, "--tree", "music", "--datagram-size", "100").Trees[0]
	want := []cost{
		{Name: "ingress-replication", Packets: 3, Copies: 8, TotalBytes: 8 * (40 + 100)},
		{Name: "bier-256", Packets: 1, HeaderBytes: 44, Copies: 5, TotalBytes: 5 * (44 + 100)},
	}
	if diff := cmp.Diff(want, tree.Baselines); diff != "" || tree.Egresses != 3 || tree.Links != 5 || len(tree.Schemes) != len(schemes()) {
		t.Fatalf("got %+v\n%s", tree, diff)
	}
	for _, row := range tree.Schemes {
		hops := runJSON[trace](t, "trace", paths, "--tree", "music", "--scheme", row.Name).Hops
		want := cost{Name: row.Name, Packets: 1, HeaderBytes: len(hops[0].Header) / 2, Copies: len(hops)}
		for _, h := range hops {
			want.TotalBytes += 40 + len(h.Header)/2 + 100
		}
		if row != want {
			t.Errorf("got %+v, want %+v", row, want)
		}
	}
}

func TestBIERSendsOnePacketForEachSet(t *testing.T) {
	file := harness.File(t, "chain.gml", chain(260))
	tree := runJSON[comparison](t, "compare", file, "--ingress", "250", "--egresses", "255,256", "--scheme", bundled.DefaultScheme).Trees[0]
	if bier := tree.Baselines[1]; bier.Packets != 2 || bier.Copies != 5+6 {
		t.Errorf("got %+v", bier)
	}
}

func TestAThirdPartysScheme(t *testing.T) {
	testenv.Long(t, "it builds another program")
	pluginDir := harness.Dir(t)
	harness.BuildPlugin(t, "tests/offline/testdata/plugin", pluginDir, "third")
	rows := runJSON[comparison](t, "compare", paths, "--tree", "music", "--plugin-dir", pluginDir).Trees[0].Schemes
	if last := rows[len(rows)-1]; last.Name != "guest" || last.TotalBytes != rows[0].TotalBytes {
		t.Errorf("got %+v", rows)
	}
	header := runJSON[encoding](t, "encode", paths, "--tree", "music", "--plugin-dir", pluginDir, "--scheme", "guest").Packets[0].Header
	expect.Contains(t, succeed(t, "decode", "--plugin-dir", pluginDir, header), "guest, 16 bytes", "does not explain its headers")
}

func TestTheTopologysSchemeSettingsApply(t *testing.T) {
	all := schemes()
	file := harness.File(t, "net.yaml", fmt.Sprintf(`{nodes: [a, b], links: [{a: a, b: b}],
  schemes: [{name: %s, routing-type: 99}, {name: %s, enabled: false}]}`, all[0].Name, all[1].Name))
	header := runJSON[encoding](t, "encode", file, "--ingress", "a", "--egresses", "b", "--scheme", all[0].Name).Packets[0].Header
	expect.Contains(t, succeed(t, "decode", "--topology", file, header), all[0].Name+", ", "Routing Type  99")
	expect.Contains(t, harness.Run(t, "encode", file, "--ingress", "a", "--egresses", "b", "--scheme", all[1].Name).Stderr, "the topology disables")
	if rows := runJSON[comparison](t, "compare", file).Trees[0].Schemes; len(rows) != len(all)-1 {
		t.Errorf("got %+v", rows)
	}
}

func TestNamesStayText(t *testing.T) {
	names := []string{`</text><script>`, `"A" & 'B' %s`, "Washington, DC", "東京"}
	// With every node at one place, the picture has to move them apart.
	for _, location := range []string{"", ", latitude: 1, longitude: 2"} {
		text := "links: [{a: x, b: x}"
		nodes := "]\nnodes: [x"
		for _, name := range names {
			text += fmt.Sprintf(", {a: x, b: %q}", name)
			nodes += fmt.Sprintf(", {name: %q%s}", name, location)
		}
		file, svg := harness.File(t, "names.yaml", text+nodes+"]"), filepath.Join(t.TempDir(), "out.svg")
		r := harness.Run(t, "trace", file, "--ingress", "x", "--egresses", strings.Join(names, ","), "--svg", svg)
		expect.Contains(t, r.Stdout, names...)
		expect.Contains(t, r.Stderr, `names.yaml:1:9: ignoring a link from "x" to itself`)
		var picture struct {
			Names []string `xml:"g>g>text"`
			Tags  []string `xml:"g>text"`
		}
		if err := xml.Unmarshal([]byte(expect.File(t, svg)), &picture); err != nil {
			t.Fatal(err)
		}
		if !slices.Equal(picture.Names[1:], names) || len(picture.Tags) != len(names) || strings.Contains(expect.File(t, svg), "NaN") {
			t.Errorf("got %+v", picture)
		}
		if r := harness.Run(t, "trace", file, "--ingress", "x", "--egresses", "all", "--svg", file); r.Code != 2 {
			t.Errorf("drawing over the topology gave exit %d", r.Code)
		}
	}
}
