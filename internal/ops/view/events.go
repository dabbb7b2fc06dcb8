package view

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const (
	// frameInterval is how often a page can get changes. Without any, it still gets an event every
	// samplePeriod, by which it knows that its picture is live.
	frameInterval = 100 * time.Millisecond
	writeTimeout  = 10 * time.Second
)

// A stream keeps one page up to date.
type stream struct {
	*server
	tree   choice // zero if none is chosen
	link   linkEnd
	search string

	// ingress is the latest report of the tree's ingress, and traced the one that trace is from.
	ingress atomic.Pointer[ingressReport]
	traced  *ingressReport
	trace   *trace
	traffic atomic.Pointer[meter]
	// headers are those of the hops in explained.
	explained []drawnHop
	headers   []header

	now    snapshot
	layout layout
	sent   map[string]json.RawMessage // the parts of the picture
}

type ingressReport struct {
	tree *ingressTree
	err  error
}

// URL returns the address of the page with a tree chosen, unless that is empty.
func URL(address net.Addr, ingress, tree string) string {
	page := "http://" + address.String() + "/"
	if tree != "" {
		page += "#" + url.Values{"ingress": {ingress}, "tree": {tree}}.Encode()
	}
	return page
}

func (s *server) newStream(query url.Values) *stream {
	number, _ := strconv.ParseUint(query.Get("link"), 10, 16) // zero is no link
	return &stream{
		server: s, search: query.Get("search"), link: linkEnd{query.Get("node"), sdk.LinkNumber(number)},
		tree: choice{
			Ingress: query.Get("ingress"), Tree: query.Get("tree"),
			Source: query.Get("source"), Group: query.Get("group"), IsFlow: query.Has("group"),
		},
		sent: map[string]json.RawMessage{},
	}
}

// serveEvents uses a WebSocket, because a browser opens only six HTTP connections to one server for all its tabs.
func (s *server) serveEvents(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, nil) // which refuses the pages of other sites
	if err != nil {
		return // it has answered
	}
	defer func() { _ = conn.CloseNow() }()
	select {
	case s.streams <- struct{}{}:
		defer func() { <-s.streams }()
	default:
		_ = conn.Close(websocket.StatusTryAgainLater, fmt.Sprintf("%d pages are open already", maxStreams))
		return
	}
	ctx, cancel := context.WithCancel(conn.CloseRead(r.Context()))
	var watching sync.WaitGroup
	defer watching.Wait()
	defer cancel()
	st := s.newStream(r.URL.Query())
	switch client, err := s.Nodes.Client(st.tree.Ingress); {
	case st.tree.Tree == "":
	case err != nil:
		st.ingress.Store(&ingressReport{nil, err})
	default:
		watching.Go(func() {
			watchIngress(ctx, client, st.tree, func(tree *ingressTree, err error) { st.ingress.Store(&ingressReport{tree, err}) })
		})
		watching.Go(func() {
			watchTraffic(ctx, client, st.tree, s.meters.resume(st.tree, time.Now()), func(m meter) {
				if ctx.Err() == nil { // the end of the stream resets the meter
					st.traffic.Store(&m)
					s.meters.keep(st.tree, m)
				}
			})
		})
	}
	_ = st.run(ctx, conn) // the browser has gone
}

func (st *stream) run(ctx context.Context, conn *websocket.Conn) error {
	ticker := time.NewTicker(frameInterval)
	defer ticker.Stop()
	for due := time.Now().Add(samplePeriod); ; {
		changed := st.update(ctx)
		// The first event waits a little for the tree, so that it does not blink off the map at each click.
		if awaitsTree := st.tree.Tree != "" && st.traced == nil; changed && !awaitsTree || time.Now().After(due) {
			if err := st.send(ctx, conn); err != nil {
				return err
			}
			due = time.Now().Add(samplePeriod - frameInterval)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

func (st *stream) send(ctx context.Context, conn *websocket.Conn) error {
	event, err := st.changedParts(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	return conn.Write(ctx, websocket.MessageText, event)
}

// update takes in the latest reports, and tells whether there were any.
func (st *stream) update(ctx context.Context) bool {
	before, ingress := st.now, st.ingress.Load()
	st.now = st.telemetry.snapshot()
	newTables := st.layout.graph == nil || st.now.tablesVersion != before.tablesVersion
	if newTables {
		st.layout = st.layoutOf(newGraph(st.now.routers))
	}
	if ingress == st.traced && !newTables {
		return st.now.version != before.version
	}
	st.traced, st.trace, st.explained, st.headers = ingress, nil, nil, nil
	if ingress != nil && ingress.err == nil {
		st.trace = st.tracer.trace(ctx, ingress.tree, st.now, st.layout.graph)
	}
	return true
}

func (s *server) layoutOf(g *graph) layout {
	l := s.latestLayout.Load()
	if l == nil || !g.equal(l.graph) {
		l = new(g.layOut(s.Title, s.Locations))
		s.latestLayout.Store(l)
	}
	return *l
}

// draw returns the chosen tree, or nil if there is none yet. It also brings the headers on the chosen link up to date.
func (st *stream) draw(ctx context.Context) *drawing {
	switch {
	case st.traced == nil:
		return nil
	case st.trace == nil:
		return newDrawing(st.traced.err.Error())
	}
	g := st.layout.graph
	d := st.trace.draw(st.now, g)
	if hops := d.hopsOn(g.position(st.link)); !slices.Equal(hops, st.explained) {
		st.explained, st.headers = hops, st.tracer.explain(ctx, st.trace, hops, st.now, g)
	}
	return d
}

// changedParts returns a JSON object with the parts of the picture that the page does not have yet.
// The first has every part, since the positions in an earlier stream's parts may be those of another graph.
func (st *stream) changedParts(ctx context.Context) ([]byte, error) {
	tree := st.draw(ctx)
	g, now := st.layout.graph, time.Now()
	parts := map[string]any{
		"layout":  st.layout,
		"silent":  st.now.silentRouters(g),
		"links":   st.now.linkSummaries(g, now),
		"choices": st.now.choices(g, st.search),
		"ends":    st.now.chosenLink(g, st.link, now),
		"tree":    tree,
		"traffic": cmp.Or(st.traffic.Load(), new(meter)).measured(now),
		"headers": st.headers,
	}
	changed := map[string]json.RawMessage{}
	for name, part := range parts {
		text, err := json.Marshal(part)
		if err != nil {
			return nil, err
		}
		if !bytes.Equal(text, st.sent[name]) {
			changed[name], st.sent[name] = text, text
		}
	}
	return json.Marshal(changed)
}
