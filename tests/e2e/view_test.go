//go:build linux

package e2e

import (
	"bufio"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// What the page shows, as JavaScript expressions.
const (
	drawnTree   = `[...document.querySelectorAll('#bands path:not(.backup)')].map(p => p.textContent).sort().join(', ')`
	drawnBackup = `[...document.querySelectorAll('#bands .backup')].map(p => p.textContent).join(', ')`
	connection  = `document.getElementById('connection').textContent`
	// drawnCount has the egresses that are reached, and then how many are unknown, if any is.
	drawnCount = `[...document.querySelectorAll('.figures div')].filter(e => /egresses|unknown/.test(e.textContent)).map(e => e.firstChild.textContent).join(' ? ')`
)

func textsOf(selector string) string {
	return `[...document.querySelectorAll(` + harness.Quote(selector) + `)].map(e => e.textContent).sort().join(', ')`
}

func withText(selector, text string) string {
	return `[...document.querySelectorAll(` + harness.Quote(selector) + `)].find(e => e.textContent.includes(` + harness.Quote(text) + `))`
}

// rowOf gives the cells of the panel's first row that has some text.
func rowOf(text string) string {
	return `[...` + withText("aside tr", text) + `.cells].map(c => c.textContent).join('|')`
}

// startView runs "mrh-nos view" until the test ends, and returns the URL that it prints.
func startView(t *testing.T, args ...string) string {
	cmd := harness.Command(t, append([]string{"view", "--listen", "127.0.0.1:0"}, args...)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.StdoutPipe()
	expect.NoError(t, errors.Join(err, cmd.Start()))
	t.Cleanup(func() { expect.NoError(t, errors.Join(cmd.Process.Signal(os.Interrupt), cmd.Wait())) })
	words := strings.Fields(expect.Value(bufio.NewReader(out).ReadString('\n'))(t))
	return words[len(words)-1]
}

// agreesWithPing waits until ping reaches some number of egresses, and the map counts the same and has no doubt.
func agreesWithPing(t *testing.T, b *harness.Browser, want string, args ...string) {
	t.Helper()
	rows := regexp.MustCompile(`(?m) (\d)/3 `)
	expect.Eventually(t, "ping reaches "+want, func() bool {
		out := harness.Run(t, append([]string{"ping", "--wait", "1s"}, args...)...).Stdout
		return fmt.Sprintf("%d/%d", strings.Count(out, " 3/3 "), len(rows.FindAllString(out, -1))) == want
	})
	b.Await(t, drawnCount, want)
}

const twoWays = `
nodes: [in, a, b, out]
links: [{a: in, b: a}, {a: a, b: out, a-link: 7, b-link: 9}, {a: in, b: b}, {a: b, b: out, cost: 5}]
`

func TestTheViewMovesATreeOffACutLink(t *testing.T) {
	testenv.Long(t, "it starts a browser")
	l := harness.StartLab(t, harness.File(t, "lab.yaml", twoWays+treePerScheme("egresses: [out]")), lab.Options{})
	b := harness.OpenBrowser(t)
	b.Open(t, startView(t, "--lab", l.Name, "--tree", "rbs"))
	b.Await(t, drawnTree, "a → out, in → a")

	// The header in the page is the one on the wire, in every scheme.
	b.Click(t, withText("#links g", "a – out"))
	b.Await(t, rowOf("Number"), "Number|7|9")
	for _, scheme := range schemes() {
		capture := l.Capture(t)
		l.Stream(t, "in", groupOf(scheme)).Deliver(t, 1, "out")
		hops := capture.Await(t.Context(), 2, expect.Timeout)
		i := slices.IndexFunc(hops, func(h lab.Hop) bool { return h.From == "a" })
		if scheme != "rbs" {
			b.Click(t, withText("#choices button", groupOf(scheme)+")"))
		} else {
			b.Eval(t, `location.hash = 'ingress=in&tree=rbs&node=out&link=9'`)
		}
		b.Await(t, `document.querySelector('#headers pre').textContent.replaceAll(' ', '')`, hex.EncodeToString(hops[i].Header))
		b.Await(t, rowOf("Routing Type"), fmt.Sprint("2.0|8|Routing Type|", hops[i].Header[2]))
	}

	stop := harness.SendInBackground(t, l.Sender(t, "in", groupOf("rbs")))
	b.Await(t, textsOf("#links .busy"), "a – out, in – a")
	stop()

	for _, scheme := range []string{"rbs", "flexbits"} { // one goes by the ingress's domain, and one by every NIFT
		b.Eval(t, `location.hash = 'ingress=in&tree=`+scheme+`'`)
		b.Await(t, withText(".figures b", scheme)+" !== undefined", "true")
		b.Await(t, drawnTree, "a → out, in → a")
		cut := time.Now()
		expect.NoError(t, l.SetLink("a", "out", false))
		b.Await(t, drawnTree, "b → out, in → b")
		t.Logf("%s moved on the screen after %v", scheme, time.Since(cut).Round(time.Millisecond))
		b.Await(t, textsOf("#links .down"), "a – out")
		b.Await(t, textsOf("#nodes .reached")+" + "+textsOf(".problem"), "out")
		expect.NoError(t, l.SetLink("a", "out", true))
		b.Await(t, drawnTree, "a → out, in → a")
	}
	b.Click(t, withText("#links g", "b – out"))
	b.Await(t, rowOf("Cost"), "Cost|5|5")
}

func TestTheViewChoosesAFlowAndAgreesWithPingWhenARouterDies(t *testing.T) {
	testenv.Long(t, "it starts a browser")
	l := harness.StartLab(t, testenv.Path("examples/topologies/anywhere.yaml"), lab.Options{})
	ping := []string{"--lab", l.Name, "--ingress", "paris", "--group", group4}
	b := harness.OpenBrowser(t)
	b.Open(t, startView(t, "--lab", l.Name))
	b.Await(t, `document.querySelectorAll('#choices button').length`, "10")

	const slowGroup = "239.2.2.2"
	for _, site := range []string{"cologne", "frankfurt"} {
		l.Join(t, l.HostOf(site).Name, group4, anySource)
		l.Join(t, l.HostOf(site).Name, slowGroup, anySource)
	}
	harness.SendInBackground(t, l.Sender(t, "paris", group4))
	b.Await(t, textsOf("#choices :first-child[aria-pressed=true] b"), group4)
	agreesWithPing(t, b, "2/2", ping...)

	// A flow of 20 kb/s, on the same links as that of 1 Mb/s, has its own rate.
	slow, sent := l.Sender(t, "paris", slowGroup), make(chan error, 1)
	ctx, stop := context.WithCancel(t.Context())
	go func() { sent <- slow.Send(ctx, 2000, 50*time.Millisecond) }()
	b.Click(t, withText("#choices button", slowGroup))
	b.Await(t, textsOf(".figures .rate b")+`.replace(/^[12]\d(\.\d)? kb/, 'about 20 kb')`, "about 20 kb/s")
	stop()
	expect.NoError(t, <-sent)
	b.Click(t, withText("#choices button", group4))

	l.Process("brussels").Kill()
	b.Await(t, drawnTree, "frankfurt → cologne, paris → strasbourg, strasbourg → frankfurt")
	agreesWithPing(t, b, "2/2", ping...)

	// Now the egresses are cut off. A view that never saw the dead routers says the same, as does one of the ingress alone.
	l.Process("strasbourg").Kill()
	b.Await(t, textsOf("#nodes .silent"), "brussels, strasbourg")
	agreesWithPing(t, b, "0/2", ping...)
	for _, flags := range [][]string{{"--lab", l.Name}, {"--lab", l.Name, "--node", "paris"}} {
		b.Open(t, startView(t, flags...)+b.Eval(t, "location.hash"))
		b.Await(t, drawnCount, "0/2")
	}
}

// A local repair shows, and then what nothing can mend.
func TestTheViewShowsFailuresAndKeepsNamesText(t *testing.T) {
	testenv.Long(t, "it starts a browser")
	const (
		markup = `<img src=x onerror=f()>`
		script = `</text><script>f()</script>&amp;#'`
		noCopy = "No copy of the tree crosses this link now."
	)
	l := start(t, "", fmt.Sprintf(`
fast-reroute: true
nodes: [in, %q, %q, {name: tv, role: client, receives: bare}]
links: [{a: in, b: %[1]q}, {a: in, b: %[2]q}, {a: %[1]q, b: %[2]q}, {a: %[1]q, b: tv}]
trees: [{name: %[2]q, ingress: in, group: 239.1.1.1, scheme: linkno, egresses: [tv]}]
`, markup, script))
	stopRerouting(t, l)
	// The nodes are reached as real ones are, by a file's targets.
	targets := "nodes:\n"
	for name, target := range l.Targets() {
		targets += fmt.Sprintf("  - {name: %q, gnmi: %q}\n", name, target)
	}
	file := harness.File(t, "<b>.yaml", targets)
	page, b := startView(t, "--topology", file), harness.OpenBrowser(t)
	b.Open(t, page)
	b.Await(t, drawnTree, markup+" → tv, in → "+markup)
	b.Click(t, withText("#links g", "in – "+markup))
	b.Await(t, rowOf("From"), "From|in|"+markup)
	b.Await(t, withText("#headers td span", markup)+" !== undefined", "true")
	b.Await(t, textsOf("#labels text"), script[:11]+"…"+script[len(script)-12:]+", "+markup+", in, tv")
	b.Await(t, textsOf("#choices b, h1"), file+", "+script)
	expect.Named(t, "images and scripts", b.Eval(t, `document.querySelectorAll('img, script').length`), "2")

	expect.NoError(t, l.SetLink("in", markup, false))
	b.Await(t, drawnBackup, "in → "+script+", "+script+" → "+markup)
	agreesWithPing(t, b, "1/1", "--lab", l.Name)
	b.Await(t, textsOf("#headers .hint"), noCopy)
	b.Click(t, withText("#links g", "in – "+script))
	b.Await(t, textsOf("#headers h3 bdi"), markup+", in")
	b.Await(t, withText("#headers .hint", "on the backup path")+" !== undefined", "true")

	expect.NoError(t, l.SetLink(script, markup, false))
	agreesWithPing(t, b, "0/1", "--lab", l.Name)
	b.Await(t, drawnBackup+" + "+drawnTree, "in → "+script)
	b.Await(t, textsOf("#nodes .missed"), "tv")
	b.Await(t, textsOf("#tree .problem"), "the link from "+script+" to "+markup+" is down")
	b.Click(t, withText("#links g", markup+" – tv"))
	b.Await(t, rowOf("From")+" + "+textsOf("#headers > *"), "From|"+markup+"|tv"+noCopy)

	expect.NoError(t, errors.Join(l.SetLink(markup, "tv", false), l.SetLink(script, markup, true)))
	b.Await(t, textsOf("#tree .problem"), "the link from "+markup+" to tv is down")
	b.Await(t, textsOf("#nodes .missed"), "tv")

	l.Process(script).Stop()
	b.Await(t, textsOf("#nodes .silent"), script)
	expect.NoError(t, l.StartNode(t.Context(), script))
	b.Await(t, textsOf("#nodes .silent"), "")

	for _, requested := range b.Requested {
		if !strings.HasPrefix(requested, page) || strings.HasSuffix(requested, "/x") {
			t.Errorf("the page requested %s", requested)
		}
	}
	fails(t, harness.Run(t, "view", "--lab", l.Name, "--ingress", "inn"), 1, `did you mean "in"?`)
	fails(t, harness.Run(t, "view", "--lab", l.Name, "--listen", ":0"), 2, "not on loopback")
}
