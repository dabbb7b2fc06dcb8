//go:build linux

package e2e

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/vishvananda/netlink"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

func TestShow(t *testing.T) {
	l := start(t, forward.Kernel, twoSites+bothFamilies("out"))
	s := l.Stream(t, "in", group4)
	awaitMember(t, l, "out", "cust0", group4, true)
	s.Deliver(t, 25, "out")
	expect.NoError(t, l.Sender(t, "in", "239.9.9.9").Send(t.Context(), 3, 0))
	l.AwaitDrops(t, "in", "no-tree", 3)

	for _, c := range []struct{ topic, node, row, json string }{
		{"links", "in", `1 egress link1 out fd00:6d72::2 up link1 \S+ 25 4400 [0-] - - false up - -`, `"neighbor":2,"neighbor-name":"out","octets":4400,"packets":25`},
		{"nift", "in", `2 out out fd00:6d72::2 1 computed 01`, `"mask":"01"`},
		{"nodes", "in", `out 2 fd00:6d72::2 true true \d+ 1 - - \S+`, `"down":[],"drained":[]`},
		{"trees", "in", `v4 - 239.1.1.1 flexbits active out 8952 25 -`, `"egresses":["out"]`},
		{"schemes", "out", `flexbits flexbits 8 running \d+ 0 25 0 - true -`, `"last-error":null`},
		{"groups", "out", `cust0 239.1.1.1 exclude -`, `"group":"239.1.1.1"`},
		{"drops", "in", `no-tree 3`, `{"packets":3,"reason":"no-tree"}`},
	} {
		table := harness.Run(t, "show", c.topic, "--lab", l.Name, "--node", c.node).OK(t)
		if !regexp.MustCompile(`(?m)^` + strings.ReplaceAll(c.row, " ", " +") + `$`).MatchString(table) {
			t.Errorf("no row is %q in:\n%s", c.row, table)
		}
		expect.Contains(t, harness.Run(t, "show", c.topic, "--target", l.Node(c.node).GNMI, "--json").OK(t), `{"`+c.topic+`":[`, c.json)
	}
	fails(t, harness.Run(t, "show", "links", "--lab", l.Name, "--node", "nowhere"), 1, "nowhere")
	fails(t, harness.Run(t, "show", "nonsense"), 2, "nonsense")

	// Terminal escape sequences in a name are printed as text.
	l.Set(t, "in", harness.Update("/mrh/trees", `{"tree":[{"name":"a\tb\nc\u202e","config":{"group":"239.8.8.8"}}]}`))
	expect.Contains(t, harness.Run(t, "show", "trees", "--target", l.Node("in").GNMI).OK(t), `a\tb\nc\u202e`)

	watch := exec.CommandContext(harness.Context(t), harness.Binary(t), "show", "trees", "--target", l.Node("in").GNMI, "--watch", "--json")
	out, err := watch.StdoutPipe()
	expect.NoError(t, errors.Join(err, watch.Start()))
	lines := bufio.NewScanner(out)
	lines.Scan()
	expect.Contains(t, lines.Text(), `"packets":25`)
	s.Deliver(t, 1, "out")
	lines.Scan()
	expect.Contains(t, lines.Text(), `"packets":26`)
	expect.NoError(t, errors.Join(watch.Process.Signal(os.Interrupt), watch.Wait()))
}

// blackHole makes a link drop all that a sends to b, and stay up.
func blackHole(t *testing.T, l *harness.Lab, a, b string) {
	end := l.End(t, a, b)
	expect.NoError(t, end.Namespace.Device(end.Device, func(link netlink.Link) error {
		// A token bucket discards every packet that is larger than the bucket.
		return netlink.QdiscAdd(&netlink.Tbf{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_ROOT},
			Rate:       1000, Limit: 1000, Buffer: netlink.Xmittime(1000, 20),
		})
	}))
}

func TestPingLocatesASilentLink(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	const network = `
nodes: [in, a, b, c, {name: p, role: transit}, {name: tv, role: client, receives: bare}]
links: [{a: in, b: p}, {a: p, b: a}, {a: p, b: b}, {a: b, b: c}, {a: p, b: tv}]
`
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := start(t, datapath, network+treePerScheme("egresses: [a, c, tv]"))
		var hosts []*harness.Tap
		for _, h := range l.Hosts {
			hosts = append(hosts, l.TapHost(t, h.Node))
		}
		for _, scheme := range schemes() {
			expect.Contains(t, harness.Run(t, "ping", "--lab", l.Name, "--tree", scheme, "--wait", "1m").OK(t), "a       3/3     ok\n", "c       3/3     ok\n", "tv      3/3     ok, as far as")
		}
		for _, w := range hosts {
			expect.Named(t, "probes that reached a host", len(w.Drain()), 0)
		}

		blackHole(t, l, "p", "b")
		for _, scheme := range []string{"flexbits", "rbs"} {
			r := harness.Run(t, "ping", "--lab", l.Name, "--tree", scheme, "--json")
			fails(t, r, 1, "1 of 3 egresses")
			expect.Contains(t, r.Stdout, `{"name":"a","received":3}`, `{"name":"c","received":0,"last-seen":"p","next":"b"}`)
		}
		expect.Named(t, "the link's status", linkState(t, l, "p", "b").GetOperStatus().String(), "up")
		fails(t, harness.Run(t, "ping", "--lab", l.Name, "--tree", "nonesuch"), 1, "nonesuch")
	})
}

func TestACaptureDecodes(t *testing.T) {
	testenv.Long(t, "it starts tshark")
	l := start(t, forward.Auto, fork+treePerScheme("egresses: [a, c]"))
	capture := l.Capture(t)
	for _, scheme := range schemes() {
		l.Stream(t, "in", groupOf(scheme)).Deliver(t, 1, "a", "c")
	}
	var pcap bytes.Buffer
	w := pcapgo.NewWriter(&pcap)
	expect.NoError(t, w.WriteFileHeader(65535, layers.LinkTypeEthernet))
	var want []string
	for _, h := range capture.Await(t.Context(), 4*len(schemes()), expect.Timeout) {
		expect.NoError(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: h.Time, CaptureLength: len(h.Frame), Length: len(h.Frame)}, h.Frame))
		want = append(want, fmt.Sprintf("%x\t%d\t", h.Header, traffic.Port))
	}
	expect.Named(t, "packets captured", len(want), 4*len(schemes()))

	decode := exec.Command(harness.Binary(t), "decode", "--topology", l.Topology.Name, "--json")
	decode.Stdin = bytes.NewReader(pcap.Bytes())
	decoded := harness.Wait(t, decode).OK(t)
	expect.Named(t, "packets decoded at p", strings.Count(decoded, `"at":"p"`), len(schemes()))
	expect.Named(t, "packets with an error", strings.Count(decoded, `"error"`), 0)
	for _, scheme := range schemes() {
		expect.Named(t, "packets of "+scheme, strings.Count(decoded, `"scheme":"`+scheme+`"`), 4)
	}

	tshark := exec.Command(testenv.Tool(t, "tshark"), "-n", "-r", harness.File(t, "lab.pcap", pcap.String()), "-X", "lua_script:"+testenv.Path("wireshark/mrh.lua"),
		"-T", "fields", "-e", "mrh.header", "-e", "udp.dstport", "-e", "mrh.malformed")
	expect.Named(t, "what tshark reads", strings.Split(strings.TrimSuffix(harness.Wait(t, tshark).OK(t), "\n"), "\n"), want)
}
