package server

import (
	"net"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
)

// A transport speaks TLS on TCP, and plain gRPC on a unix socket, where the file mode limits access.
type transport struct {
	credentials.TransportCredentials
	auth *auth.Authenticator
}

func newTransport(a *auth.Authenticator) transport {
	if a == nil {
		return transport{TransportCredentials: insecure.NewCredentials()}
	}
	return transport{credentials.NewTLS(a.TLSConfig()), a}
}

// A connection has no session if it came through a unix socket.
type connection struct {
	credentials.CommonAuthInfo
	session *auth.Session
	// closeSoon closes the connection, once the client has had time to read why.
	closeSoon func()
}

func (connection) AuthType() string { return "gnmiserver" }

func (t transport) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	from, isTCP := raw.RemoteAddr().(*net.TCPAddr)
	if !isTCP {
		return raw, connection{}, nil
	}
	conn, info, err := t.TransportCredentials.ServerHandshake(raw)
	if err != nil {
		return nil, nil, err
	}
	secured := info.(credentials.TLSInfo)
	return conn, connection{
		CommonAuthInfo: secured.CommonAuthInfo,
		session:        t.auth.NewSession(from.AddrPort().Addr(), secured.State.PeerCertificates),
		closeSoon:      sync.OnceFunc(func() { time.AfterFunc(recheckInterval, func() { _ = raw.Close() }) }),
	}, nil
}

type service struct {
	desc *grpc.ServiceDesc
	impl any
}

// asStreams restates a service's unary methods as streams, which are the same on the
// wire. gRPC then reads a request only after the caller has been authenticated.
func asStreams(desc *grpc.ServiceDesc) *grpc.ServiceDesc {
	out := *desc
	out.Methods, out.Streams = nil, slices.Clone(desc.Streams)
	for _, method := range desc.Methods {
		out.Streams = append(out.Streams, grpc.StreamDesc{StreamName: method.MethodName, Handler: func(impl any, stream grpc.ServerStream) error {
			reply, err := method.Handler(impl, stream.Context(), stream.RecvMsg, nil)
			if err != nil {
				return err
			}
			return stream.SendMsg(reply)
		}, ServerStreams: true})
	}
	return &out
}
