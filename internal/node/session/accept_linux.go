package session

import (
	"bytes"
	"crypto/tls"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/internal/node/session/sessionv1"
)

// An acceptor is the gRPC service, and the credentials of its server.
type acceptor struct {
	sessionv1.UnimplementedSessionsServer
	credentials.TransportCredentials
	m *Manager
}

func newServer(m *Manager) *grpc.Server {
	a := acceptor{TransportCredentials: insecure.NewCredentials(), m: m}
	server := grpc.NewServer(grpc.Creds(a), grpc.MaxConcurrentStreams(1), grpc.MaxRecvMsgSize(maxFrame),
		grpc.StaticStreamWindowSize(http2Window), grpc.StaticConnWindowSize(http2Window),
		grpc.ReadBufferSize(bufferSize), grpc.WriteBufferSize(bufferSize), grpc.MaxHeaderListSize(bufferSize))
	sessionv1.RegisterSessionsServer(server, a)
	return server
}

func (a acceptor) ServerHandshake(raw net.Conn) (secured net.Conn, _ credentials.AuthInfo, err error) {
	c := raw.(*conn)
	secured, c.keyID, err = a.m.keyring().secure(c, tls.Server)
	return secured, c, err
}

func (a acceptor) Exchange(stream sessionv1.Sessions_ExchangeServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	h, ok := checkHello(first.Hello)
	if !ok {
		return status.Error(codes.InvalidArgument, "the first frame has no valid hello")
	}
	caller, _ := peer.FromContext(stream.Context())
	l := newLink(caller.AuthInfo.(*conn), stream, h)
	var s *session
	refusal := codes.Unavailable
	if a.m.do(func() { s, refusal = a.m.accept(l, first.Request) }); s == nil {
		return status.Error(refusal, "no session")
	}
	a.m.read(s, l)
	return nil
}

// accept gives a caller's link to its session, or says why not.
func (m *Manager) accept(l *link, r *sessionv1.Request) (*session, codes.Code) {
	d, address := l.device, l.hello.address
	// Without a key, the only evidence is that the caller is on the link, or receives at the address that it claims.
	seen := d.heard[address]
	onLink := l.remote.IsLinkLocalUnicast() || d.TunnelAddress.IsValid() && seen != nil && seen.source == l.remote
	plausible := m.HasKey() || onLink || l.remote == address
	if m.devices[d.Index] != d || !plausible || address == m.settings.Address || !bytes.Equal(r.GetAddress(), m.settings.Address.AsSlice()) {
		return nil, codes.PermissionDenied
	}
	s := m.match(d, address)
	if s == nil && d.discover {
		s = m.add(Neighbor{d.Index, address})
	}
	switch {
	case s == nil:
		return nil, codes.PermissionDenied
	case m.dials(s):
		if s.dialAt = m.now; s.link != nil {
			s.link.doubted = true
		}
		return nil, codes.Aborted
	case s.link != nil && (s.link.conflicts(d, l.remote) || r.UnlessGeneration == d.generation):
		return nil, codes.AlreadyExists
	}
	m.adopt(s, l)
	return s, codes.OK
}
