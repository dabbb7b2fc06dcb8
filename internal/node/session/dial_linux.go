package session

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/internal/node/session/sessionv1"
)

// A fixed HTTP/2 window spares the pings with which gRPC would size it.
const (
	http2Window = 2 * window
	bufferSize  = 4 << 10
	maxFrame    = MaxMessage + 2*maxHello
)

// An attempt is a call that is under way.
type attempt struct {
	to      netip.Addr
	started time.Time
	// abandon has no effect once TCP has connected.
	abandon context.CancelFunc
}

// dials reports whether this node is the one that makes a session's connection.
func (m *Manager) dials(s *session) bool { return m.settings.Address.Less(s.Address) }

// dial starts an attempt, if there is a way to the neighbor. Normally the node with the lower address dials. The
// other dials only if it has heard no hello from the neighbor, and its call just makes the neighbor call back at
// once.
func (m *Manager) dial(s *session) {
	s.dialAt = m.now.Add(retryInterval)
	m.wakeAt(s.dialAt)
	d, to, source := m.devices[s.Ifindex], s.Address, m.settings.Address
	if s.Ifindex == 0 {
		if d = m.route(s.Address); d == nil {
			s.problem = "has no route through a core interface"
		}
	}
	if d == nil || d.udp == nil || m.match(d, s.Address) != s {
		return
	}
	if seen := d.heard[s.Address]; seen != nil {
		if m.objection(seen) != "" || !m.dials(s) {
			return
		}
		if seen.source.IsLinkLocalUnicast() && d.HasLinkLocal {
			to, source = seen.source, netip.Addr{}
		} else if d.TunnelAddress.IsGlobalUnicast() {
			to, source = seen.source, d.TunnelAddress
		}
	}
	first := &sessionv1.Frame{Hello: m.hello(d), Request: &sessionv1.Request{Address: s.Address.AsSlice()}}
	if l := s.link; l != nil && !m.needsNewKey(l) {
		first.Request.UnlessGeneration, l.doubted = l.hello.generation, false
	}
	ctx, cancel := context.WithTimeout(m.ctx, connectTime)
	a := &attempt{to, m.now, cancel}
	s.attempt = a
	go func() {
		defer cancel()
		var raw net.Conn
		dialer := net.Dialer{Control: bindTo(d.Index, source), KeepAlive: -1}
		problem := "" // a neighbor that does not answer may just be of an earlier release
		if m.inNamespace(func() (err error) {
			raw, err = dialer.DialContext(ctx, "tcp6", netip.AddrPortFrom(to, Port).String())
			return err
		}) == nil {
			problem = m.call(s, newConn(m.ctx, raw, d), first)
		}
		m.do(func() {
			if s.attempt == a {
				s.attempt, s.problem = nil, problem
			}
		})
	}()
}

// route returns the core device that the kernel's route to an address leaves by, or nil.
func (m *Manager) route(to netip.Addr) *device {
	var routes []netlink.Route
	if m.inNamespace(func() (err error) { routes, err = netlink.RouteGet(to.AsSlice()); return err }) != nil || len(routes) == 0 {
		return nil
	}
	return m.devices[routes[0].LinkIndex]
}

// call runs a session's link over a new connection until it ends, or returns what prevents that.
func (m *Manager) call(s *session, c *conn, first *sessionv1.Frame) (problem string) {
	defer c.Close()
	secured, keyID, err := m.keyring().secure(c, tls.Client)
	if errors.Is(err, errOtherKey) || errors.Is(err, errNoKey) {
		return err.Error()
	} else if err != nil {
		return "does not finish the TLS handshake"
	}
	c.keyID = keyID
	client, err := grpc.NewClient("passthrough:///neighbor",
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) { return secured, nil }),
		grpc.WithTransportCredentials(insecure.NewCredentials()), // secured has the TLS
		grpc.WithStaticStreamWindowSize(http2Window), grpc.WithStaticConnWindowSize(http2Window),
		grpc.WithReadBufferSize(bufferSize), grpc.WithWriteBufferSize(bufferSize), grpc.WithMaxHeaderListSize(bufferSize),
		grpc.WithDisableRetry(), grpc.WithIdleTimeout(0))
	if err != nil {
		return err.Error()
	}
	defer client.Close()
	var reply *sessionv1.Frame
	stream, err := sessionv1.NewSessionsClient(client).Exchange(m.ctx, grpc.MaxCallRecvMsgSize(maxFrame))
	if err == nil {
		_ = stream.Send(first) // Recv has the reason
		reply, err = stream.Recv()
	}
	h, ok := checkHello(reply.GetHello())
	switch code := status.Code(err); {
	case code == codes.Aborted:
		return ""
	case code == codes.PermissionDenied:
		return "does not have this node as a neighbor"
	case code == codes.AlreadyExists:
		return "already has a session with this node's address"
	case !ok && !m.HasKey():
		return "closes the connection, as it does if it has a key"
	case !ok || h.address != s.Address:
		return "does not answer as that node"
	}
	l := newLink(c, stream, h)
	adopted := false
	m.do(func() {
		if adopted = m.sessions[s.Neighbor] == s && m.devices[c.device.Index] == c.device; adopted {
			if old := s.link; old != nil {
				defer old.Close() // the far end has already changed over
			}
			m.adopt(s, l)
		}
	})
	if adopted {
		m.read(s, l)
	}
	return ""
}
