package auth

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"

	"golang.org/x/crypto/bcrypt"
)

const (
	maxWaiting = 512
	maxProofs  = 4096
)

var errWrongPassword = errors.New("wrong username or password")

// A proof stands for a login that bcrypt has checked. It is a keyed digest of the name, the
// password and the user's hash. Looking one up costs a microsecond, where bcrypt takes some 50 ms.
type proof [sha256.Size]byte

// A passwordChecker runs one bcrypt at a time, and none for a client that keeps
// guessing. A connection that has logged in never waits for it.
type passwordChecker struct {
	key      []byte
	waiting  chan struct{}
	turn     chan struct{}
	right    map[proof]bool // false for a wrong password; guarded by turn
	failures failures
}

func newPasswordChecker() *passwordChecker {
	return &passwordChecker{
		key:      []byte(rand.Text()),
		waiting:  make(chan struct{}, maxWaiting),
		turn:     make(chan struct{}, 1),
		right:    map[proof]bool{},
		failures: newFailures(),
	}
}

func (c *passwordChecker) check(ctx context.Context, s *Session, accounts map[string]account, name, password string) error {
	hash := accounts[name].hash
	mac := hmac.New(sha256.New, c.key)
	fmt.Fprintf(mac, "%q%q%q", name, hash, password)
	p := proof(mac.Sum(nil))
	if known := s.proven.Load(); known != nil && *known == p {
		return nil
	}
	if c.failures.blocked(s.from, name) || !c.await(ctx) {
		return ErrBusy
	}
	defer func() { <-c.turn }()
	// Check the rate limit first. Otherwise the cached proofs would let a client guess passwords without limit.
	if c.failures.blocked(s.from, name) {
		return ErrBusy
	}
	// Repeating a wrong password is no further guess, so a client with a stale one is counted only once.
	right, known := c.right[p]
	if !known {
		if right = matches(accounts, hash, password); !right {
			c.failures.add(s.from, name)
		}
		if len(c.right) >= maxProofs {
			clear(c.right)
		}
		c.right[p] = right
	}
	if !right {
		return errWrongPassword
	}
	s.proven.Store(&p)
	return nil
}

// await takes the lock for running bcrypt, unless too many logins already wait for it.
func (c *passwordChecker) await(ctx context.Context) bool {
	select {
	case c.waiting <- struct{}{}:
		defer func() { <-c.waiting }()
	default:
		return false
	}
	select {
	case c.turn <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

func matches(accounts map[string]account, hash, password string) bool {
	if hash != "" {
		return len(password) <= maxPassword && bcrypt.CompareHashAndPassword([]byte(hash), []byte(password)) == nil
	}
	// Take as long as for a real user, so that timing does not reveal which names exist.
	for _, other := range accounts {
		if other.hash != "" {
			matches(nil, other.hash, password)
			break
		}
	}
	return false
}
