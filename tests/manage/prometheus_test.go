//go:build linux

package manage

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

func TestPrometheusExample(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	s := newShell(t)
	l := harness.StartLab(t, testenv.Path("examples", "topologies", "ring.yaml"), lab.Options{})
	harness.KernelCache.Select(t, l.Clients["brussels"])
	l.Set(t, "paris", harness.Update(tv+"/config", `{"egress-mode": "static", "egresses": ["cologne"]}`))
	traffic := l.Stream(t, "paris", "239.1.1.1")
	watch(t, l.Clients["cologne"], onChange, "/mrh/interfaces/interface/membership/groups").until(t, "the host has joined",
		func(leaves map[string]string) bool {
			return slices.Contains(slices.Collect(maps.Values(leaves)), "239.1.1.1")
		})
	traffic.Deliver(t, 1, "cologne") // the only miss
	traffic.Deliver(t, 39, "cologne")
	expect.NoError(t, l.Sender(t, "paris", "239.7.7.7").Send(t.Context(), 3, 0))
	l.AwaitDrops(t, "paris", "no-tree", 3)

	l.Set(t, "cologne", harness.Update("/mrh/trees/tree[name=many]/config", `{"group": "239.8.0.0/16", "egress-mode": "static"}`))
	for i := range 1100 {
		s := l.Sender(t, "cologne", fmt.Sprintf("239.8.%d.%d", i/256, i%256))
		expect.NoError(t, s.Send(t.Context(), 1, 0))
		s.Close()
	}

	const bfd, enabled = "/mrh/links/link[number=1]/bfd/config", `{"enabled": true, "interval": 200, "multiplier": 100}`
	l.Set(t, "paris", harness.Update(bfd, enabled), harness.Update("/mrh/trees", trees("idle", 1)))
	l.Set(t, "brussels", harness.Update(bfd, enabled))
	// This one's neighbor runs no BFD.
	l.Set(t, "frankfurt", harness.Update(bfd, enabled), harness.Update("/mrh/schemes/scheme[name=rbs]/config/enabled", "false"))
	expect.NoError(t, l.SetLink("frankfurt", "strasbourg", false))
	const session, link = "/mrh/links/link[number=1]/bfd/state/session-state", "/mrh/links/link[number=2]/state/oper-status"
	watch(t, l.Clients["paris"], onChange, session).await(t, session, "up")
	watch(t, l.Clients["frankfurt"], onChange, link).await(t, link, "down")

	s.Enter(t, fmt.Sprintf("mkdir /run/mrh-nos-lab && ln -s %q /run/mrh-nos-lab/default", l.Dir))
	config := expect.File(t, testenv.Path("examples", "gnmic", "prometheus.yaml"))
	s.Enter(t, regexp.MustCompile(`gnmic --config .*`).FindString(config)+" &")

	want := map[string]int{
		`mrh_trees_tree_state_counters_packets{source="paris",tree_name="tv"}`:                  40,
		`mrh_trees_tree_state_counters_octets{source="paris",tree_name="tv"}`:                   40 * datagramSize,
		`mrh_links_link_state_counters_packets{link_number="1",source="paris"}`:                 40,
		`mrh_links_link_state_counters_packets{link_number="2",source="paris"}`:                 0,
		`mrh_node_drops_drop_state_packets{drop_reason="no-tree",source="paris"}`:               3,
		`mrh_schemes_scheme_state_counters_packets{scheme_name="flexbits",source="brussels"}`:   40,
		`mrh_node_state_cache_hits{source="brussels"}`:                                          39,
		`mrh_node_state_cache_misses{source="brussels"}`:                                        1,
		`mrh_node_state_counters_delivered{source="cologne"}`:                                   40,
		`mrh_node_state_counters_delivered{source="frankfurt"}`:                                 0,
		`mrh_schemes_scheme_state_counters_packets{scheme_name="flexbits",source="strasbourg"}`: 0,

		`mrh_links_link_state_counters_lost_packets{link_number="1",source="brussels"}`: 0,
		`mrh_links_link_state_loss_ppm{link_number="1",source="brussels"}`:              0,

		`mrh_interfaces_interface_state_oper_status{interface_name="link2",source="frankfurt"}`: 0,
		`mrh_links_link_state_oper_status{link_number="1",source="paris"}`:                      1,
		`mrh_links_link_state_oper_status{link_number="2",source="frankfurt"}`:                  0,
		`mrh_links_link_bfd_state_session_state{link_number="1",source="paris"}`:                1,
		`mrh_links_link_bfd_state_session_state{link_number="1",source="frankfurt"}`:            0,
		`mrh_trees_tree_state_status{source="paris",tree_name="tv"}`:                            1,
		`mrh_trees_tree_state_status{source="paris",tree_name="idle/0"}`:                        2,
		`mrh_schemes_scheme_state_status{scheme_name="rbs",source="paris"}`:                     1,
		`mrh_schemes_scheme_state_status{scheme_name="rbs",source="frankfurt"}`:                 2,
	}
	var got map[string]string
	defer func() {
		if t.Failed() {
			t.Logf("the metrics are %q", got)
		}
	}()
	expect.Eventually(t, "all the metrics are exported", func() bool {
		got = scrape(t, s)
		return !slices.ContainsFunc(slices.Collect(maps.Keys(want)), func(series string) bool { return got[series] == "" }) &&
			count(got, `^mrh_flows_flow_state_counters_packets.*"cologne"`) >= 1000 && count(got, `^mrh_flows_flow_state_status.*"paris"} 1$`) == 1 &&
			count(got, `^mrh_flows_flow_state_counters_packets.*"239.1.1.1".*"paris"} 40$`) == 1 &&
			count(got, `group_state_filter_mode.*"239.1.1.1".*"cologne"} 1$`) == 1
	})
	expect.Named(t, "flows of one node", count(scrape(t, s), `^mrh_flows_flow_state_counters_packets.*"cologne"`), 1000)
	for series, value := range want {
		expect.Named(t, series, got[series], strconv.Itoa(value))
	}
	exported := strings.Join(slices.Collect(maps.Keys(got)), " ")
	for _, metric := range regexp.MustCompile(`mrh_\w+`).FindAllString(expect.File(t, testenv.Path("examples", "prometheus", "alerts.yaml")), -1) {
		if !strings.Contains(exported, metric+"{") && metric != "mrh_node_state_certificate_expiry" { // a lab has no TLS
			t.Errorf("an alert uses %s, which is not exported", metric)
		}
	}
}

// count returns how many series, each followed by its value, match a pattern.
func count(values map[string]string, pattern string) (n int) {
	re := regexp.MustCompile(pattern)
	for series, value := range values {
		if re.MatchString(series + " " + value) {
			n++
		}
	}
	return n
}

func TestAlertRules(t *testing.T) {
	harness.Wait(t, exec.Command(testenv.Tool(t, "promtool"), "test", "rules", testenv.Path("examples", "prometheus", "alerts_test.yaml"))).OK(t)
}

// scrape returns the value of each series, and none while the collector is starting.
func scrape(t *testing.T, s *testnet.Shell) map[string]string {
	client := http.Client{Timeout: expect.Timeout, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
			return dialerIn(s.Namespace)(ctx, address)
		},
	}}
	response, err := client.Get("http://127.0.0.1:9804/metrics")
	if err != nil {
		return nil
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	expect.NoError(t, err)
	values := map[string]string{}
	for line := range strings.Lines(string(body)) {
		if series, value, ok := strings.Cut(strings.TrimSpace(line), " "); ok && series != "#" {
			values[series] = value
		}
	}
	return values
}
