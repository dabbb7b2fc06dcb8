package server

import (
	"context"
	"net"
	"net/netip"
	"sync"

	"github.com/mrh-nos/mrh-nos/internal/base/shares"
)

// slots counts each user's open calls, or each address's connections, by the rule of [shares].
type slots[K comparable] struct {
	mu   sync.Mutex
	pool *shares.Pool[K, K] // each holder is a group of its own
}

// newSlots returns slots of which one holder can get at most perHolder.
func newSlots[K comparable](perHolder int) *slots[K] {
	return &slots[K]{pool: shares.NewPool[K, K](2 * perHolder)}
}

// take returns how many slots the holder had, and whether it got another.
func (s *slots[K]) take(holder K) (held int, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	held = s.pool.Held(holder)
	return held, s.pool.Take(holder, holder, 1)
}

func (s *slots[K]) release(holder K) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pool.Give(holder, holder, 1)
}

// callShares are those of one kind of listener, by user.
type callShares struct {
	subscriptions, others *slots[string]
}

func newCallShares() callShares {
	return callShares{newSlots[string](MaxSubscriptions), newSlots[string](maxOtherCalls)}
}

// A sharedListener closes a connection at once if its address has used up its share.
type sharedListener struct {
	net.Listener
	shares  *slots[netip.Addr]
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
