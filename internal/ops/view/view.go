// Package view serves a live map of running nodes to a browser. It only subscribes to them.
//
// The page, in page/, opens one WebSocket, whose URL says which tree and link are chosen.
// Each event on it holds the parts of the picture that have changed.
package view

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

//go:embed page
var pageFiles embed.FS

// maxStreams bounds the open pages, each of which may hold two subscriptions at a tree's ingress.
const maxStreams = 16

// contentPolicy lets the page load only its own files, and makes the browser refuse any attempt
// of its script to turn text into markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// Options say what to show.
type Options struct {
	Title string
	Nodes fleet.Fleet
	// AsHeard adds the routers that the only one of Nodes has heard of, as it knows them.
	AsHeard   bool
	Locations map[string]topology.Location
	// Plugins runs the schemes, which say where a header leads and what its fields mean.
	Plugins *pluginhost.Host
}

type server struct {
	Options
	telemetry *telemetry
	tracer    *tracer
	meters    treeMeters
	// latestLayout spares the next stream the work.
	latestLayout atomic.Pointer[layout]
	streams      chan struct{} // holds one for each that is open
}

// CheckAddress refuses an address that other machines could reach, since the page asks for no login.
func CheckAddress(address string) error {
	host, _, err := net.SplitHostPort(address)
	if err == nil && !isLoopback(host) {
		return fmt.Errorf("%s is not on loopback; from another machine, forward the port with ssh -L", address)
	}
	return err
}

func isLoopback(host string) bool {
	address, _ := netip.ParseAddr(host)
	return address.IsLoopback() || strings.EqualFold(host, "localhost")
}

// Serve serves the page until ctx ends.
func Serve(ctx context.Context, listener net.Listener, o Options) error {
	ctx, stop := context.WithCancel(ctx)
	s := &server{Options: o, telemetry: subscribe(ctx, o.Nodes, o.AsHeard), tracer: newTracer(o.Plugins), streams: make(chan struct{}, maxStreams)}
	defer s.telemetry.wait()
	defer stop()
	files, err := fs.Sub(pageFiles, "page")
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(files))
	mux.HandleFunc("GET /events", s.serveEvents)
	web := &http.Server{
		Handler: guard(mux), ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10,
		BaseContext: func(net.Listener) context.Context { return ctx }, // Close does not end WebSockets
	}
	context.AfterFunc(ctx, func() { _ = web.Close() })
	if err := web.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// guard keeps other sites out. One could point its own name at loopback (DNS rebinding), and
// would then show in Host. The port is not checked, since ssh may forward another.
func guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		site := r.Header.Get("Sec-Fetch-Site")
		switch {
		case !isLoopback((&url.URL{Host: r.Host}).Hostname()):
			http.Error(w, "this page answers only to localhost and loopback addresses", http.StatusForbidden)
		case r.URL.Path != "/" && (site == "cross-site" || site == "same-site"):
			http.Error(w, "other sites may only link to this page", http.StatusForbidden)
		default:
			next.ServeHTTP(w, r)
		}
	})
}
