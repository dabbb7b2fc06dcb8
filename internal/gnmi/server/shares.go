package server

import (
	"context"
	"net"
	"net/netip"
	"sync"
)

// shares divides a number of places among holders. Each may take one more only while it holds
// fewer than are free: the first gets up to half, the next half of the rest, and so on.
type shares[K comparable] struct {
	mu   sync.Mutex
	free int
	held map[K]int
}

// newShares returns shares of which one holder can get at most each.
func newShares[K comparable](each int) *shares[K] {
	return &shares[K]{free: 2 * each, held: map[K]int{}}
}

// take returns how many places the holder had, and whether it got another.
func (s *shares[K]) take(holder K) (held int, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if held = s.held[holder]; held >= s.free {
		return held, false
	}
	s.held[holder]++
	s.free--
	return held, true
}

func (s *shares[K]) release(holder K) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.free++
	if s.held[holder]--; s.held[holder] == 0 {
		delete(s.held, holder)
	}
}

// callShares are those of one kind of listener, by user.
type callShares struct {
	subscriptions, others *shares[string]
}

func newCallShares() callShares {
	return callShares{newShares[string](MaxSubscriptions), newShares[string](maxOtherCalls)}
}

// A sharedListener closes a connection at once if its address has used up its share.
type sharedListener struct {
	net.Listener
	shares  *shares[netip.Addr]
	refused func(from netip.Addr, held int)
}

func (l sharedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		from := conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
		held, ok := l.shares.take(from)
		if ok {
			return &sharedConn{conn, sync.OnceFunc(func() { l.shares.release(from) })}, nil
		}
		l.refused(from, held)
		_ = conn.Close()
	}
}

type sharedConn struct {
	net.Conn
	release func()
}

func (c *sharedConn) Close() error {
	defer c.release()
	return c.Conn.Close()
}

// getQueue bounds the Gets that are answered at once. Each user's Gets first wait for one
// another, so that however many one user sends, another waits only for those being answered.
type getQueue struct {
	running chan struct{}

	mu     sync.Mutex
	byUser map[string]*userGets
}

type userGets struct {
	admitted chan struct{}
	calls    int // guarded by getQueue.mu
}

// await returns when it is the turn of the caller's Get, which must call leave when it is done.
func (q *getQueue) await(ctx context.Context) (leave func(), err error) {
	name := UserName(ctx)
	if callerOf(ctx).from == fromUnix {
		name = "" // a remote user may be named "local" too
	}
	user := q.count(name, +1)
	select {
	case user.admitted <- struct{}{}:
		select {
		case q.running <- struct{}{}:
			return func() { <-q.running; <-user.admitted; q.count(name, -1) }, nil
		case <-ctx.Done():
			<-user.admitted
		}
	case <-ctx.Done():
	}
	q.count(name, -1)
	return nil, contextError(ctx)
}

func (q *getQueue) count(name string, change int) *userGets {
	q.mu.Lock()
	defer q.mu.Unlock()
	user := q.byUser[name]
	if user == nil {
		user = &userGets{admitted: make(chan struct{}, maxConcurrentGets/2)}
		q.byUser[name] = user
	}
	if user.calls += change; user.calls == 0 {
		delete(q.byUser, name)
	}
	return user
}
