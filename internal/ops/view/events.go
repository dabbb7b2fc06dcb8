package view

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const (
	// frameInterval is how often a page can get changes. Without any, rates are still checked every samplePeriod.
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
	headers []header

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

func (s *server) serveEvents(w http.ResponseWriter, r *http.Request) {
	select {
	case s.streams <- struct{}{}:
		defer func() { <-s.streams }()
	default:
		http.Error(w, fmt.Sprintf("%d pages are open already", maxStreams), http.StatusServiceUnavailable)
		return
	}
	ctx, cancel := context.WithCancel(r.Context())
	var watching sync.WaitGroup
	defer watching.Wait()
	defer cancel()
	st := s.newStream(r.URL.Query())
	if st.tree.Tree != "" {
		watching.Go(func() {
			watchIngress(ctx, s.Nodes, st.tree, func(tree *ingressTree, err error) { st.ingress.Store(&ingressReport{tree, err}) })
		})
	}
	w.Header().Set("Content-Type", "text/event-stream")
	_ = st.run(ctx, w) // the browser has gone
}

func (st *stream) run(ctx context.Context, w http.ResponseWriter) error {
	ticker, out := time.NewTicker(frameInterval), http.NewResponseController(w)
	defer ticker.Stop()
	for due := time.Now(); ; {
		if changed := st.update(ctx); changed || time.Now().After(due) {
			event, err := st.changedParts()
			if err != nil {
				return err
			}
			due = time.Now().Add(samplePeriod)
			_ = out.SetWriteDeadline(time.Now().Add(writeTimeout)) // an HTTP/1 connection has deadlines
			if _, err := fmt.Fprintf(w, "data: %s\n\n", event); err != nil || out.Flush() != nil {
				return err
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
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
	st.traced, st.trace, st.headers = ingress, nil, nil
	if ingress != nil && ingress.err == nil {
		st.trace, st.headers = st.tracer.trace(ctx, ingress.tree, st.now, st.layout.graph, st.link)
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

// changedParts returns a JSON object with the parts of the picture that the page does not have yet.
func (st *stream) changedParts() ([]byte, error) {
	g, now := st.layout.graph, time.Now()
	parts := map[string]any{
		"layout":  st.layout,
		"silent":  st.now.silentRouters(g),
		"links":   st.now.linkSummaries(g, now),
		"choices": st.now.choices(g, st.search),
		"ends":    st.now.chosenLink(g, st.link, now),
		"headers": st.headers,
	}
	switch {
	case st.trace != nil:
		parts["tree"] = st.trace.draw(st.now, g)
	case st.traced != nil:
		parts["tree"] = failedDrawing(st.traced.err)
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
