package server

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"golang.org/x/net/netutil"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
)

// MaxConnections is the limit of each listener. On a unix socket, further clients wait.
// On TCP, each address has a share of it.
const MaxConnections = 1024

// ErrUnauthenticated is why [Listen] refuses an address beyond loopback. A command
// should add the names of its flags.
var ErrUnauthenticated = errors.New("beyond loopback, clients must be authenticated")

// Listeners are open sockets, with the security of those that are TCP.
type Listeners struct {
	all   []net.Listener
	hosts []string
	auth  *auth.Authenticator
}

// Listen opens each address, or none of them.
//
// unix:///path, or unix:path, is a socket that only its owner can open, with no TLS
// and no login. It replaces a stale socket, but no live one and no other file.
//
// host:port is TCP with TLS. Only then are the security settings read, and a
// certificate generated if they name none; lock the state directory first.
func Listen(addresses []string, security auth.Options) (*Listeners, error) {
	if len(addresses) == 0 {
		return nil, errors.New("no address to listen on")
	}
	ls := &Listeners{}
	for _, address := range addresses {
		if err := ls.open(address, security); err != nil {
			ls.Close()
			return nil, fmt.Errorf("listen on %s: %w", address, err)
		}
	}
	if len(ls.hosts) > 0 {
		var err error
		if ls.auth, err = auth.New(security, ls.hosts); err != nil {
			ls.Close()
			return nil, err
		}
	}
	return ls, nil
}

func (ls *Listeners) open(address string, security auth.Options) (err error) {
	var l net.Listener
	if path, ok := strings.CutPrefix(address, "unix:"); ok {
		l, err = listenUnix(strings.TrimPrefix(path, "//"))
	} else {
		l, err = ls.listenTCP(address, security)
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err // the caller adds the address
	} else if err != nil {
		return err
	}
	ls.all = append(ls.all, l)
	return nil
}

func (ls *Listeners) listenTCP(address string, security auth.Options) (net.Listener, error) {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		return nil, errors.New("an address is host:port or unix:///path")
	}
	resolved, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, err
	}
	if !resolved.IP.IsLoopback() && !security.Authenticates() && !security.AllowUnauthenticated {
		return nil, ErrUnauthenticated
	}
	if resolved.IP == nil || resolved.IP.IsUnspecified() {
		ls.hosts = append(ls.hosts, auth.AnyHost)
	} else {
		host, _, _ = strings.Cut(host, "%")
		ls.hosts = append(ls.hosts, host, resolved.IP.String())
	}
	return net.ListenTCP("tcp", resolved)
}

// limited returns a listener that keeps to MaxConnections.
func (s *Server) limited(l net.Listener) net.Listener {
	if l.Addr().Network() == "unix" {
		return netutil.LimitListener(l, MaxConnections)
	}
	return sharedListener{l, newSlots[netip.Addr](MaxConnections / 2), func(from netip.Addr, held int) {
		if s.limitLog.Allow() {
			s.log.Warn("too many open connections", "from", from, "open", held)
		}
	}}
}

// Authenticator returns the security of the TCP listeners, or nil if there is none.
func (ls *Listeners) Authenticator() *auth.Authenticator { return ls.auth }

// Addresses returns where clients can connect, in the order given, with the TCP port chosen for a 0.
func (ls *Listeners) Addresses() []string {
	addresses := make([]string, len(ls.all))
	for i, l := range ls.all {
		if addresses[i] = l.Addr().String(); l.Addr().Network() == "unix" {
			addresses[i] = "unix://" + addresses[i]
		}
	}
	return addresses
}

// Close closes the sockets and removes their files. It may follow Serve, which does so too.
func (ls *Listeners) Close() {
	for _, l := range ls.all {
		_ = l.Close()
	}
}
