package server

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
)

// recheckInterval is how often the login of an open call is checked again.
const recheckInterval = time.Second

type caller struct {
	auth.User
	from string
}

func (c caller) logFields() []any { return []any{"user", hclog.Quote(c.Name), "from", c.from} }

// fromUnix is where the callers on a unix socket are from.
const fromUnix = "unix"

type callerKey struct{}

func callerOf(ctx context.Context) caller {
	c, _ := ctx.Value(callerKey{}).(caller)
	return c
}

// UserName returns who makes a call to a registered service. On a unix socket it is "local".
func UserName(ctx context.Context) string { return callerOf(ctx).Name }

// A callerStream has the caller in its context, and receives no request once that context has ended. It can
// still send, so that a Set that has taken effect gets its answer.
type callerStream struct {
	grpc.ServerStream
	ctx context.Context
}

func (s callerStream) Context() context.Context { return s.ctx }

func (s callerStream) RecvMsg(m any) error {
	if err := s.ServerStream.RecvMsg(m); err != nil || s.ctx.Err() == nil {
		return err
	}
	return contextError(s.ctx)
}

// A call is one RPC of any service.
type call struct {
	caller
	connection
	method string
}

// authorize intercepts every call of every service, and checks the user, the role and the user's share.
func (s *Server) authorize(impl any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	c, err := authenticate(stream.Context(), info.FullMethod)
	if err != nil {
		return s.refuse("call refused", c, err)
	}
	release, err := s.takeShare(c)
	if err != nil {
		return err
	}
	defer release()

	ctx := context.WithValue(stream.Context(), callerKey{}, c.caller)
	if c.session == nil {
		return handle(impl, callerStream{stream, ctx})
	}
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	go s.followLogin(stream.Context(), c, end)
	err = handle(impl, callerStream{stream, ctx})
	if refusal, ok := errors.AsType[*codedError](context.Cause(ctx)); ok && err != nil {
		return refusal
	}
	return err
}

func authenticate(ctx context.Context, method string) (c call, err error) {
	p, _ := peer.FromContext(ctx)
	c = call{connection: p.AuthInfo.(connection), method: method}
	if c.session == nil {
		c.caller = caller{auth.User{Name: "local", Role: auth.ReadWrite}, fromUnix}
		return c, nil
	}
	first := func(key string) string { return append(metadata.ValueFromIncomingContext(ctx, key), "")[0] }
	c.from = p.Addr.String()
	if c.User, err = c.session.Authenticate(ctx, first("username"), first("password")); err != nil {
		return c, err
	}
	return c, c.checkRole()
}

func (c call) checkRole() error {
	onlyReads := c.method == gnmi.GNMI_Capabilities_FullMethodName || c.method == gnmi.GNMI_Get_FullMethodName ||
		c.method == gnmi.GNMI_Subscribe_FullMethodName ||
		strings.HasPrefix(c.method, "/grpc.reflection.") || strings.HasPrefix(c.method, "/grpc.health.")
	if c.Role != auth.ReadWrite && !onlyReads {
		return errorf(codes.PermissionDenied, "the user %q is read-only", c.Name)
	}
	return nil
}

// followLogin ends a call once its certificate, its password or its role no longer allows it.
// It returns when the stream, whose context it is given, has ended.
func (s *Server) followLogin(ctx context.Context, c call, end context.CancelCauseFunc) {
	ticker := time.NewTicker(recheckInterval)
	defer ticker.Stop()
	stillOpen := func() bool {
		select {
		case <-ticker.C:
			return ctx.Err() == nil
		case <-ctx.Done():
			return false
		}
	}
	var err error
	for err == nil {
		if !stillOpen() {
			return
		}
		if c.User, err = c.session.Recheck(c.User); err == nil {
			err = c.checkRole()
		}
	}
	end(s.refuse("call ended", c, err))
	// Only closing the connection frees a handler that waits for its client to read or write.
	if ticker.Reset(recheckInterval); stillOpen() {
		c.closeSoon()
	}
}

// refuse logs why a login failed, and returns the client's error.
func (s *Server) refuse(event string, c call, err error) error {
	// The name of a failed login stays out of the log: it is often a password in the wrong field.
	if s.refusalLog.Allow() {
		s.log.Warn(event, append(c.logFields(), "call", c.method, "error", hclog.Quote(err.Error()))...)
	}
	switch {
	case errors.Is(err, auth.ErrBusy):
		return withCode(codes.ResourceExhausted, err)
	case errors.Is(err, auth.ErrNoLongerTrusted):
		c.closeSoon() // a client shows its renewed certificate only on a new connection
	}
	return withCode(codes.Unauthenticated, err)
}

func (s *Server) takeShare(c call) (release func(), err error) {
	all := s.tcpCalls
	if c.session == nil {
		all = s.unixCalls
	}
	shared, what := all.others, "calls"
	if c.method == gnmi.GNMI_Subscribe_FullMethodName {
		shared, what = all.subscriptions, "subscriptions"
	}
	held, ok := shared.take(c.Name)
	if ok {
		return func() { shared.release(c.Name) }, nil
	}
	if s.limitLog.Allow() {
		s.log.Warn("too many open "+what, append(c.logFields(), "open", held)...)
	}
	return nil, errorf(codes.ResourceExhausted, "the user %q has %d open %s, which is the limit of its share", c.Name, held, what)
}
