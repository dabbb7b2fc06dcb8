//go:build linux

package manage

import (
	"context"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// The numbers are those of docs/reference/gnmi.md.
func TestLimits(t *testing.T) {
	n := startExample(t)
	set := func(req *gnmi.SetRequest) error { _, err := n.gnmi.Set(harness.Context(t), req); return err }
	for _, c := range harness.Some([]struct {
		name  string
		call  func() error
		code  codes.Code
		cause string
	}{
		{"paths", func() error {
			_, err := n.gnmi.Get(harness.Context(t), &gnmi.GetRequest{Path: slices.Repeat([]*gnmi.Path{path(tv)}, 1025)})
			return err
		}, codes.ResourceExhausted, "1024"},
		{"interval", func() error {
			sample := &gnmi.Subscription{Path: path(tv), Mode: gnmi.SubscriptionMode_SAMPLE, SampleInterval: uint64(fastest - 1)}
			_, err := subscribeTo(harness.Context(t), t, n.gnmi, &gnmi.SubscriptionList{Subscription: []*gnmi.Subscription{sample}}).Recv()
			return err
		}, codes.InvalidArgument, "100ms"},
		{"request size", func() error { return set(update(tvScheme, strings.Repeat(" ", 64<<20))) }, codes.ResourceExhausted, "67108864"},
		{"operations", func() error {
			return set(&gnmi.SetRequest{Delete: slices.Repeat([]*gnmi.Path{path("/mrh")}, 262144+1)})
		}, codes.ResourceExhausted, "262144"},
		{"trees", func() error { return set(update("/mrh/trees", trees("beside tv", 32768))) }, codes.InvalidArgument, "32768"},
	}) {
		t.Run(c.name, func(t *testing.T) {
			start := time.Now()
			refused(t, c.call(), c.code, c.cause)
			t.Logf("made, sent and refused in %s", time.Since(start))
		})
	}
	n.forwardsWith(t, "flexbits")
}

func TestSubscriptionLimit(t *testing.T) {
	n := startExample(t)
	open := func(ctx context.Context) error {
		_, err := subscribe(ctx, t, n.gnmi, onChange, tvScheme).Recv()
		return err
	}
	first, leave := context.WithCancel(t.Context())
	defer leave()
	expect.NoError(t, open(first))
	for range 255 {
		expect.NoError(t, open(t.Context()))
	}
	refused(t, open(t.Context()), codes.ResourceExhausted, "256")
	n.set(t, harness.Update(tvScheme, `"rbs"`))

	leave()
	expect.Eventually(t, "there is room again", func() bool { return open(t.Context()) == nil })
}

func TestOneUserTakesOnlyItsShare(t *testing.T) {
	n := newNode(t)
	n.passwd(t, "secret", "careless")
	n.passwd(t, "secret", "local") // not the user of the unix socket
	n.start(t, "--config", example, "--listen", loopback, "--users", "users")
	// leaveOpen subscribes until it is refused, and returns how often it was not.
	leaveOpen := func(ctx context.Context, client gnmi.GNMIClient) int {
		for opened := 0; ; opened++ {
			if _, err := subscribe(ctx, t, client, onChange, tvScheme).Recv(); err != nil {
				refused(t, err, codes.ResourceExhausted, "share")
				return opened
			}
		}
	}
	remote := dialTCP(t, n.ns, loopback, n.trusting(t))
	expect.Equal(t, leaveOpen(login(t, "careless", "secret"), remote), 256)
	expect.Equal(t, leaveOpen(login(t, "careless", "secret"), dialTCP(t, n.ns, loopback, n.trusting(t))), 0)
	expect.Equal(t, leaveOpen(login(t, "local", "secret"), remote), 128)
	expect.Equal(t, leaveOpen(t.Context(), n.gnmi), 256)
	expect.Contains(t, n.log(t), `too many open subscriptions: user="careless" from=127.0.0.1:`, "open=256")

	checks := healthpb.NewHealthClient(connectTCP(t, n.ns, loopback, n.trusting(t)))
	watchHealth := func(user string) error {
		_, err := expect.Value(checks.Watch(login(t, user, "secret"), &healthpb.HealthCheckRequest{}))(t).Recv()
		return err
	}
	for range 256 {
		expect.NoError(t, watchHealth("careless"))
	}
	refused(t, watchHealth("careless"), codes.ResourceExhausted, "256 open calls")
	expect.NoError(t, watchHealth("local"))
}

func TestOneAddressTakesOnlyItsShareOfConnections(t *testing.T) {
	n := newNode(t)
	n.start(t, "--listen", beyondLoopback, "--allow-unauthenticated")
	conns := make([]net.Conn, 513)
	for i := range conns {
		conns[i] = expect.Value(dialerIn(n.outside)(harness.Context(t), beyondLoopback))(t)
		defer conns[i].Close()
	}
	n.awaitLog(t, "too many open connections: from=192.0.2.2 open=512", 1)
	works := func(from netns.Namespace) bool {
		_, err := dialTCP(t, from, beyondLoopback, n.trusting(t)).Capabilities(harness.Context(t), &gnmi.CapabilityRequest{})
		return err == nil
	}
	expect.Named(t, "whether another address can connect", works(n.ns), true)
	for _, conn := range conns {
		_ = conn.Close()
	}
	expect.Eventually(t, "there is room again", func() bool { return works(n.outside) })
}
