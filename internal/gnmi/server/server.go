// Package server is a gNMI target for any schema. It owns the configuration,
// and a [Backend] puts that into effect and supplies state. To start one:
//
//	listeners, err := gnmiserver.Listen(addresses, security)
//	server := gnmiserver.New(options)
//	err = server.Load(ctx, firstConfig)
//	err = server.Serve(ctx, listeners)
package server

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	_ "google.golang.org/grpc/encoding/gzip" // for gnmic --gzip
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/reflection"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

// Limits. A request beyond one gets ResourceExhausted, or for an interval InvalidArgument.
const (
	MaxRequestSize   = 64 << 20
	MaxResponseSize  = 256 << 20 // of a Get
	MaxOperations    = 1 << 18   // in a Set
	MaxPaths         = 1024      // in a Get or Subscribe
	MaxSubscriptions = 256       // open Subscribe calls of one user; see shares
	MinInterval      = 100 * time.Millisecond
)

const (
	maxOtherCalls = 256 // of one user
	// This is higher than a user's limits, so that a call beyond those is refused with an error instead of
	// waiting.
	maxCallsPerConnection = 2 * (MaxSubscriptions + maxOtherCalls)
	maxConcurrentGets     = 8
	maxHeaderSize         = 16 << 10
	handshakeTimeout      = 10 * time.Second
	// An idle client is pinged after this long, so that a vanished one frees its subscriptions.
	pingAfter = time.Minute
	// A connection with no call is closed after this long.
	maxIdle = 5 * time.Minute
	// Calls in progress get this long to finish when the server stops.
	stopGrace = 500 * time.Millisecond
)

// Options configure a server.
type Options struct {
	Schema  *datatree.Schema
	Backend Backend
	// Store is nil to keep the configuration in memory only.
	Store Store
	// Logger, if any, gets each Set with its user, and refused logins.
	Logger hclog.Logger
}

// A Server is safe for concurrent use.
type Server struct {
	schema   *datatree.Schema
	backend  Backend
	store    Store
	log      hclog.Logger
	leaves   leafClasses
	services []service
	arbiter  arbiter

	// Lock order: writer, editing, a feed's mu, commitMu, feeds.mu. The first two are
	// channels, so that a caller can stop waiting.

	// writer is held through an ordinary Set, and guards the store and stopped.
	writer  chan struct{}
	stopped bool
	// editing guards pending and changes of config. It is the only lock that an urgent Set
	// needs, so it is released while waiting for the disk or for [Backend.Start].
	editing chan struct{}
	pending *pendingCommit
	// A receive from urgentWaits succeeds while an urgent Set is waiting for editing.
	urgentWaits chan struct{}
	// unstored has an event after an urgent Set.
	unstored chan struct{}

	// commitMu is held while a change takes effect.
	commitMu   sync.RWMutex
	config     *datatree.Node
	generation uint64

	records records
	feeds   feeds
	// The unix sockets have shares of their own, so no remote user can lock out a local one.
	tcpCalls, unixCalls  callShares
	gets                 getQueue
	refusalLog, limitLog *rate.Limiter
	stopping             chan struct{}
}

// New returns a server with an empty configuration. It does not call the backend.
func New(o Options) *Server {
	if o.Logger == nil {
		o.Logger = hclog.NewNullLogger()
	}
	return &Server{
		schema: o.Schema, backend: o.Backend, store: o.Store, log: o.Logger,
		leaves:      classifyLeaves(o.Schema),
		writer:      make(chan struct{}, 1),
		editing:     make(chan struct{}, 1),
		urgentWaits: make(chan struct{}),
		unstored:    make(chan struct{}, 1),
		arbiter:     arbiter{masters: map[string]master{}},
		feeds:       feeds{byKey: map[string]*feed{}},
		tcpCalls:    newCallShares(),
		unixCalls:   newCallShares(),
		gets:        getQueue{running: make(chan struct{}, maxConcurrentGets), byUser: map[string]*userGets{}},
		limitLog:    rate.NewLimiter(rate.Every(10*time.Second), 10),
		refusalLog:  rate.NewLimiter(1, 20),
		stopping:    make(chan struct{}),
	}
}

// Load validates, prepares and commits the first configuration, even an empty one,
// and only then stores it, so that a failed start keeps what was stored. Call it before Serve.
func (s *Server) Load(ctx context.Context, config *datatree.Node) error {
	if err := s.lock(ctx); err != nil {
		return err
	}
	defer s.unlock()
	change, err := s.prepare(ctx, config)
	if err != nil {
		return err
	}
	if err := s.activate(change, config); err != nil {
		return err
	}
	return s.save(config)
}

// Config returns the configuration in effect.
func (s *Server) Config() *datatree.Node {
	s.commitMu.RLock()
	defer s.commitMu.RUnlock()
	return s.config
}

// RegisterService adds a gRPC service whose calls need a read-write user. Call it
// before Serve; a generated RegisterXServer function accepts the Server.
func (s *Server) RegisterService(desc *grpc.ServiceDesc, impl any) {
	s.services = append(s.services, service{desc, impl})
}

// Serve answers on the listeners until ctx ends, which is no error, or one of them
// fails. It closes them, and once it returns the backend gets no further call.
// A server is served only once.
func (s *Server) Serve(ctx context.Context, listeners *Listeners) error {
	g := s.newGRPCServer(listeners)
	status := health.NewServer()
	status.SetServingStatus(gnmi.GNMI_ServiceDesc.ServiceName, healthpb.HealthCheckResponse_SERVING)
	g.RegisterService(asStreams(&healthpb.Health_ServiceDesc), status)
	group, ctx := errgroup.WithContext(ctx)
	for _, l := range listeners.all {
		group.Go(func() error {
			if err := g.Serve(s.limited(l)); ctx.Err() == nil {
				return err
			}
			return nil
		})
	}
	group.Go(func() error { s.storeInBackground(ctx); return nil })
	<-ctx.Done()
	status.Shutdown()
	close(s.stopping)
	force := time.AfterFunc(stopGrace, g.Stop)
	g.GracefulStop()
	force.Stop()

	s.writer <- struct{}{}
	s.lockEditing()
	s.stopped = true
	_ = s.storeConfirmed() // the last urgent Sets; a failure is logged
	s.endPending()
	s.unlock()
	return group.Wait()
}

func (s *Server) newGRPCServer(listeners *Listeners) *grpc.Server {
	g := grpc.NewServer(
		grpc.Creds(newTransport(listeners.auth)),
		grpc.StreamInterceptor(s.authorize),
		grpc.MaxRecvMsgSize(MaxRequestSize),
		grpc.MaxConcurrentStreams(maxCallsPerConnection),
		grpc.MaxHeaderListSize(maxHeaderSize),
		grpc.ConnectionTimeout(handshakeTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingAfter, MaxConnectionIdle: maxIdle}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
		grpc.WaitForHandlers(true),
	)
	for _, each := range append(s.services, service{&gnmi.GNMI_ServiceDesc, handlers{Server: s}}) {
		g.RegisterService(asStreams(each.desc), each.impl)
	}
	reflection.Register(g)
	return g
}

// handlers keeps the gNMI calls out of the Server's own methods.
type handlers struct {
	gnmi.UnimplementedGNMIServer
	*Server
}

// lock takes writer and editing.
func (s *Server) lock(ctx context.Context) error {
	select {
	case s.writer <- struct{}{}:
	case <-ctx.Done():
		return contextError(ctx)
	}
	s.lockEditing()
	if s.stopped {
		s.unlock()
		return errStopping
	}
	return nil
}

func (s *Server) unlock() {
	s.unlockEditing()
	<-s.writer
}

func (s *Server) lockEditing()   { s.editing <- struct{}{} }
func (s *Server) unlockEditing() { <-s.editing }

var errStopping = errorf(codes.Unavailable, "the node is stopping")
