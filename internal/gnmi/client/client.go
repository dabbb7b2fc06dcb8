// Package client is the gNMI client of mrh-nos's own commands.
//
// A node may be of a newer release. Leaves and enum values that this release's
// model lacks read as absent.
//
// Paths are text, such as /mrh/trees/tree[name=tv]/state. To put any name in one,
// use yangconv.Path("trees", "tree", name, "state").String().
package client

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"strings"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
)

// Options say how to secure a TCP connection. A unix socket needs none of them.
// The files are read again for each new connection.
type Options struct {
	// CAFile holds the certificates to trust, in place of the system's.
	CAFile     string
	SkipVerify bool
	// CertFile and KeyFile are the client's certificate and key.
	CertFile, KeyFile  string
	Username, Password string
}

// A Client talks to one node. It is safe for concurrent use.
type Client struct {
	target string
	conn   *grpc.ClientConn
	gnmi   gnmi.GNMIClient
}

// Dial prepares a client of unix:///path, or of host:port over TLS. It connects at
// the first call, and reconnects by itself. While it cannot connect, calls fail at once.
func Dial(target string, o Options) (*Client, error) {
	options := []grpc.DialOption{
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 10 * time.Second}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 20 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second},
			MinConnectTimeout: 10 * time.Second,
		}),
	}
	network, address, authority := "tcp", target, target
	if path, ok := strings.CutPrefix(target, "unix:"); ok {
		network, address, authority = "unix", strings.TrimPrefix(path, "//"), "localhost"
		options = append(options, grpc.WithTransportCredentials(insecure.NewCredentials()))
	} else {
		secure, err := o.secure(target)
		if err != nil {
			return nil, err
		}
		options = append(options, secure...)
	}
	// Dial the address directly: gRPC would parse it as a URL, and misread # ? and %.
	options = append(options, grpc.WithAuthority(authority), grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, address)
	}))
	conn, err := grpc.NewClient("passthrough:///node", options...)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", target, err)
	}
	return &Client{target: target, conn: conn, gnmi: gnmi.NewGNMIClient(conn)}, nil
}

func (o Options) secure(target string) (options []grpc.DialOption, err error) {
	if _, _, err := net.SplitHostPort(target); err != nil {
		return nil, fmt.Errorf("the target %q is neither host:port nor unix:///path", target)
	}
	transport, err := newReloadingTLS(o)
	if err != nil {
		return nil, err
	}
	if o.Username != "" {
		options = append(options, grpc.WithPerRPCCredentials(login{"username": o.Username, "password": o.Password}))
	} else if o.Password != "" {
		return nil, errors.New("a password needs a username")
	}
	return append(options, grpc.WithTransportCredentials(transport)), nil
}

type login map[string]string

func (l login) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return l, nil
}

func (login) RequireTransportSecurity() bool { return true }

// Target returns the target as it was given to [Dial].
func (c *Client) Target() string { return c.target }

// Conn returns the connection, with its login, for other services. Pass their errors through [Client.Explain].
func (c *Client) Conn() *grpc.ClientConn { return c.conn }

// Close ends the connection and every call on it.
func (c *Client) Close() error { return c.conn.Close() }

// WaitReady waits until the node answers. If ctx ends first, it returns the last connection error.
func (c *Client) WaitReady(ctx context.Context) error {
	_, err := c.gnmi.Capabilities(ctx, &gnmi.CapabilityRequest{}, grpc.WaitForReady(true))
	return c.Explain(err)
}
