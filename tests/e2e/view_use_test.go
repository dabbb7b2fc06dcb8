//go:build linux

package e2e

import (
	"bufio"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// The two names differ only at their ends.
const (
	firstRouter  = "Houston-long-haul-core-router-1"
	secondRouter = "Houston-long-haul-core-router-2"
	deskPage     = "http://127.0.0.1:9340/"
	deskPassword = "violet-otter-17"
)

// A desk is a machine with a browser, which reaches two routers over TLS. Their link goes through a switch.
type desk struct {
	*testnet.Machine
	*harness.Browser
	network *testnet.Network
	// nodes has an entry of a topology file for each router, and authorities is the file of their certificates.
	nodes       []string
	authorities string
}

func newDesk(t *testing.T) *desk {
	n := testnet.New(t)
	d := &desk{Machine: n.Machine("desk"), network: n}
	users, certificates := filepath.Join(harness.Dir(t), "users"), ""
	passwd := harness.Command(t, "passwd", users, "viewer")
	passwd.Stdin = strings.NewReader(deskPassword + "\n")
	harness.Wait(t, passwd).OK(t)
	n.Switch("switch", testnet.Bridge{}, firstRouter+":core", secondRouter+":core")
	for i, name := range []string{firstRouter, secondRouter} {
		m, device, target := n.Machine(name), fmt.Sprint("eth", i), fmt.Sprintf("10.0.%d.1:9339", i)
		n.Cable("desk:"+device, name+":mgmt")
		n.Cable(fmt.Sprintf("host%d:eth0", i), name+":lan")
		n.Machine(fmt.Sprint("host", i)).Address(t, "eth0", fmt.Sprintf("192.0.2.%d/24", i+1))
		d.Address(t, device, fmt.Sprintf("10.0.%d.2/24", i))
		m.Address(t, "mgmt", fmt.Sprintf("10.0.%d.1/24", i))
		m.Address(t, "core", fmt.Sprintf("2001:db8::%d/64", i+1))
		node := m.StartNode(forward.Auto, "--listen", target, "--users", users)
		certificates += expect.File(t, filepath.Join(filepath.Dir(node.Log), "state/gnmi.crt"))
		d.nodes = append(d.nodes, fmt.Sprintf(`{name: %s, gnmi: %q, address: "2001:db8::%d", customer-interfaces: [lan]}`, name, target, i+1))
	}
	n.Apply(t, fmt.Sprintf(`
nodes: [%s]
links: [{a: %s, a-interface: core, b: %s, b-interface: core}]
trees:
  - {name: quiet, ingress: %[2]s, group: 239.9.9.9, egresses: [%[3]s]}
  - {name: tv, ingress: %[2]s, group: %[4]s, egresses: [%[3]s]}
`, strings.Join(d.nodes, ", "), firstRouter, secondRouter, group4))
	d.authorities = harness.File(t, "nodes.pem", certificates)
	d.Browser = harness.OpenBrowserIn(t, d.Namespace)
	return d
}

// view runs "mrh-nos view" for some of the routers, and returns once it listens.
func (d *desk) view(t *testing.T, password string, nodes []string) *netns.Process {
	file := harness.File(t, "network.yaml", "nodes: ["+strings.Join(nodes, ", ")+"]")
	cmd := harness.Command(t, "view", "--topology", filepath.Base(file), "--tls-ca", d.authorities, "--username", "viewer")
	cmd.Env, cmd.Stderr, cmd.Dir = append(os.Environ(), "MRH_NOS_PASSWORD="+password), os.Stderr, filepath.Dir(file)
	out := expect.Value(cmd.StdoutPipe())(t)
	p := expect.Value(d.Start(cmd))(t)
	t.Cleanup(p.Kill)
	expect.Contains(t, expect.Value(bufio.NewReader(out).ReadString('\n'))(t), deskPage)
	return p
}

// place gives the middle of a router's dot in the window, along the axis x or y.
func place(router, axis string) string {
	return `(r => Math.round(r.` + axis + ` + r.width/2))(` + withText("#nodes g", router) + `.getBoundingClientRect())`
}

// span gives the distance between the routers' dots.
var span = fmt.Sprintf("Math.hypot(%s - %s, %s - %s)", place(firstRouter, "x"), place(secondRouter, "x"), place(firstRouter, "y"), place(secondRouter, "y"))

// changes does something, and waits until a number in the page is within 3 of a formula of what it "was".
func (d *desk) changes(t *testing.T, number, to string, action func()) {
	t.Helper()
	d.Eval(t, "was = "+number)
	action()
	d.Await(t, fmt.Sprintf("Math.abs(%s - (%s)) <= 3 || %[1]s + ' from ' + was", number, to), "true")
}

func TestTheViewOverTLSWithALogin(t *testing.T) {
	testenv.Long(t, "it starts a browser")
	d := newDesk(t)
	view := d.view(t, deskPassword, d.nodes)
	harness.SendInBackground(t, d.network.Stream(t, group4, "host0:eth0", "host1:eth0").Sender)
	d.Open(t, deskPage)
	d.Await(t, textsOf("#choices [aria-pressed=true] b"), "tv")
	d.Await(t, drawnCount, "1/1")
	d.Await(t, textsOf("#labels text:not(.tag)"), "Houston-lon…ore-router-1, Houston-lon…ore-router-2")

	t.Run("keyboard", d.useKeyboard)
	t.Run("find", d.findRouters)
	t.Run("loss", d.losePackets)
	t.Run("phone", d.usePhone) // with the longest alarm
	t.Run("tabs", func(t *testing.T) {
		for range 6 { // a browser has six HTTP connections for all its tabs
			d.NewTab(t)
			d.Open(t, deskPage)
			d.Await(t, drawnCount+" + "+connection, "1/1live")
		}
	})

	suspended := time.Now()
	expect.NoError(t, syscall.Kill(view.PID(), syscall.SIGSTOP))
	d.Await(t, connection, "not live: no answer")
	t.Logf("not live after %v", time.Since(suspended).Round(time.Millisecond))
	expect.NoError(t, syscall.Kill(view.PID(), syscall.SIGCONT))
	d.Await(t, connection, "live")

	// The open pages go on with a smaller network, and a refused login.
	view.Stop()
	d.Await(t, connection, "not live: disconnected")
	d.view(t, "wrong", d.nodes[:1])
	d.Await(t, textsOf("#summary *"), "0 links, 1 router, 1 router not answering")
	d.Await(t, `/password/.test(`+textsOf(".problem")+`) + `+drawnCount+" + "+drawnTree, "true")
}

func (d *desk) useKeyboard(t *testing.T) {
	const focused = `document.activeElement.textContent`
	d.changes(t, span, "was / 1.5", func() { d.Press(t, "-") })
	d.changes(t, span, "was * 1.5", func() { d.Press(t, "+") })
	d.changes(t, place(firstRouter, "x"), "was - 1800", func() { d.Press(t, slices.Repeat([]string{"ArrowRight"}, 30)...) })
	d.Press(t, "Tab", "Tab", "Tab", "Tab") // the field, the map, the link, the first router
	d.Await(t, focused, firstRouter)
	d.Await(t, place(firstRouter, "x")+" > 0", "true")
	d.Press(t, "Enter")
	d.Await(t, textsOf("#detail h3"), firstRouter)
	d.Await(t, focused, firstRouter)

	d.Eval(t, withText("#choices button", "quiet")+".focus()")
	for _, want := range []string{"true", "false"} {
		d.Press(t, "Enter")
		d.Await(t, `document.activeElement.getAttribute('aria-pressed') + `+focused+`.slice(0, 5)`, want+"quiet")
	}
	d.Click(t, withText("#choices button", "tv"))
}

func (d *desk) findRouters(t *testing.T) {
	d.Type(t, "find-node", "Boston")
	d.Press(t, "Enter")
	d.Await(t, textsOf("#not-found"), "No router matches “Boston”.")
	d.Type(t, "find-node", "ROUTER-2 ")
	for range 2 {
		d.Press(t, "Enter")
		d.Await(t, textsOf("#not-found")+" + "+textsOf("#nodes .chosen"), secondRouter)
		d.Eval(t, `location.hash = location.hash.replace(/&?node=[^&]*/, '')`)
		d.Await(t, textsOf("#nodes .chosen"), "")
	}
}

func (d *desk) losePackets(t *testing.T) {
	d.Await(t, textsOf("#summary button, .lossy:not(i)"), "")
	d.network.Machine("switch").Run(t, "nft 'add table bridge t; add chain bridge t c { type filter hook forward priority 0; }; "+
		"add rule bridge t c ip6 nexthdr 43 numgen inc mod 100 == 0 drop'")
	started := time.Now()
	d.Await(t, textsOf("#summary button")+`.replace(/[\d.]+%$/, 'some')`, firstRouter+" → "+secondRouter+" loses some")
	t.Logf("%s after %v", d.Eval(t, textsOf("#summary button")), time.Since(started).Round(time.Millisecond))
	d.Await(t, textsOf("#links .lossy")+" + "+textsOf("#nodes .reached.lossy"), firstRouter+" – "+secondRouter+secondRouter)
	d.Click(t, withText("#summary button", "loses"))
	d.Await(t, rowOf("Status"), "Status|lossy|up")
	d.Await(t, rowOf("Lost packets")+`.replace(/[1-9][\d,]*/, 'some')`, "Lost packets|some|0")
}

func (d *desk) usePhone(t *testing.T) {
	const cutOff = `[...document.querySelectorAll('header *, main > *, aside')].filter(e => e.getBoundingClientRect().right > screen.width + 1).map(e => e.outerHTML)`
	for _, size := range [][2]int{{568, 320}, {320, 568}} {
		d.BePhone(t, size[0], size[1])
		d.Open(t, "about:blank")
		d.Open(t, deskPage)
		d.Await(t, drawnCount+" + "+cutOff, "1/1")
		d.Await(t, `document.querySelectorAll('#labels text:not(.tag)').length`, "2")
	}
	d.changes(t, span, "was * 0.6", func() { d.Pinch(t, 160, 240, 100, 60) })
	d.Await(t, fmt.Sprintf("Math.abs((%s + %s) / 2 - 160) <= 3", place(firstRouter, "x"), place(secondRouter, "x")), "true")
}
