package view

import (
	"fmt"
	"math"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// serve returns the URL of a view whose one router does not answer.
func serve(t *testing.T) string {
	nodes := expect.Value(fleet.Dial(map[string]string{"a": "unix://" + t.TempDir() + "/none"}, gnmiclient.Options{}))(t)
	listener, done := expect.Value(net.Listen("tcp", "127.0.0.1:0"))(t), make(chan error)
	go func() { done <- Serve(t.Context(), listener, Options{Nodes: nodes}) }()
	t.Cleanup(func() {
		expect.NoError(t, <-done)
		nodes.Close()
	})
	return URL(listener.Addr(), "", "")
}

func TestOnlyLoopbackNamesMayRead(t *testing.T) {
	page := serve(t)
	for _, c := range []struct {
		method, path, host, site string
		status                   int
	}{
		{"GET", "", "localhost:8000", "cross-site", http.StatusOK},
		{"GET", "main.js", "[::1]:9340", "same-origin", http.StatusOK},
		{"GET", "events", "127.0.0.1", "", http.StatusUpgradeRequired},
		{"GET", "", "example.com", "", http.StatusForbidden},
		{"GET", "events", "localhost.example.com:9340", "same-origin", http.StatusForbidden},
		{"GET", "events", "127.0.0.1.example.com", "", http.StatusForbidden},
		{"GET", "events", "localhost", "cross-site", http.StatusForbidden},
		{"POST", "events", "localhost", "", http.StatusMethodNotAllowed},
	} {
		request := expect.Value(http.NewRequestWithContext(t.Context(), c.method, page+c.path, nil))(t)
		request.Host = c.host
		request.Header.Set("Sec-Fetch-Site", c.site)
		response, err := http.DefaultClient.Do(request)
		expect.NoError(t, err)
		expect.NoError(t, response.Body.Close())
		expect.Named(t, fmt.Sprint(c), response.StatusCode, c.status)
		expect.Contains(t, response.Header.Get("Content-Security-Policy"), "default-src 'none'")
	}
	for address, allowed := range map[string]bool{"localhost:0": true, "[::1]:1": true, ":1": false, "0.0.0.0:1": false, "127.0.0.1": false} {
		expect.Named(t, address, CheckAddress(address) == nil, allowed)
	}
}

func TestStreamsAreBoundedAndExplainABadChoice(t *testing.T) {
	page := serve(t)
	open := func(origin string) (*websocket.Conn, error) {
		options := &websocket.DialOptions{HTTPHeader: http.Header{"Origin": {origin}}}
		conn, _, err := websocket.Dial(t.Context(), page+"events?ingress=A&tree=*&link=-1", options) //nolint:bodyclose // Dial closes it
		if err == nil {
			t.Cleanup(func() { _ = conn.CloseNow() })
		}
		return conn, err
	}
	_, err := open("http://example.com")
	expect.Contains(t, fmt.Sprint(err), "403")
	for range maxStreams {
		conn := expect.Value(open(page))(t)
		for seen := ""; !strings.Contains(seen, "did you mean") || !strings.Contains(seen, "cannot connect"); {
			_, event, err := conn.Read(t.Context())
			expect.NoError(t, err)
			seen += string(event)
		}
	}
	_, _, err = expect.Value(open(page))(t).Read(t.Context())
	expect.Contains(t, fmt.Sprint(err), "16 pages are open already")
}

func at(second float64) time.Time {
	return time.Unix(1, 0).Add(time.Duration(second * float64(time.Second)))
}

func TestAMeterFollowsBurstsAndRestarts(t *testing.T) {
	var m meter
	for _, step := range []struct {
		second    float64
		count     uint64
		perSecond float64
	}{
		{0, 5000, 0}, // what came before the first reading is no rate
		{1, 5100, 100},
		{1.5, 5100, 100}, // another leaf changed
		{2.25, 5600, 400},
		{5, 5600, 0},
		{60, 5630, 30},
		{61, 7, 0}, // the node restarted
		{62, 17, 10},
	} {
		m = m.read(reading{step.count, step.count, at(step.second)})
		expect.Named(t, fmt.Sprint("the rate at ", step.second), m.rateAt(at(step.second)), rate{step.perSecond, 8 * step.perSecond})
	}
}

func TestAMeterReadsSlowFlowsSteadily(t *testing.T) {
	for _, perSecond := range []float64{0.15, 0.31, 0.4, 0.9, 1.5, 12.3, 10_000} {
		var m meter
		const fastUntil, settled = 10, 30
		for second := 0.0; second < 100; second++ {
			packets := uint64(20_000*min(second, fastUntil) + perSecond*max(second-fastUntil, 0))
			m = m.read(reading{packets, packets, at(second)})
			if got := m.rateAt(at(second + 0.9)).PacketsPerSecond; second > settled && math.Abs(got/perSecond-1) > 0.1 {
				t.Fatalf("%v packets a second read as %v at %v s", perSecond, got, second)
			}
		}
		expect.Named(t, "once it has stopped", m.rateAt(at(103+2/perSecond)), rate{})
	}
}

func TestTheGraphPairsParallelLinksAndKeepsUnknownNeighbors(t *testing.T) {
	to := func(number sdk.LinkNumber, index sdk.NodeIndex) fib.Link {
		return fib.Link{Number: number, Type: sdk.LinkP2P, NeighborIndex: index, NeighborAddress: netip.MustParseAddr(fmt.Sprint("fd00::", index))}
	}
	g := newGraph(map[string]router{
		"a": {tables: &tables{node: config.Node{Index: 1}, links: []fib.Link{to(1, 2), to(2, 2), {Number: 3, Type: sdk.LinkLocal}}}},
		"b": {tables: &tables{node: config.Node{Index: 2}, links: []fib.Link{to(4, 1), to(5, 9), to(6, 1)}}},
		"c": {},
	})
	expect.Equal(t, g.Links, []graphLink{{{"a", 1}, {"b", 4}}, {{"a", 2}, {"b", 6}}, {{"b", 5}, {"fd00::9", 0}}})
	l := g.layOut("", nil)
	if len(l.Places) != 4 || l.Controls[0] == l.Controls[1] {
		t.Errorf("the layout is %+v", l.Layout)
	}
}
