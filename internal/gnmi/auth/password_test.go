package auth

import (
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

// withUsers returns an authenticator for ann and bob, who have the password "right".
func withUsers(tb testing.TB, cost int) *Authenticator {
	file := filepath.Join(tb.TempDir(), "users")
	hash := expect.Value(bcrypt.GenerateFromPassword([]byte("right"), cost))(tb)
	for _, name := range []string{"ann", "bob"} {
		expect.Value(SetUser(file, name, ReadWrite, string(hash)))(tb)
	}
	return expect.Value(New(Options{UsersFile: file}, nil))(tb)
}

// try logs in on a new connection.
func try(tb testing.TB, a *Authenticator, from, name, password string) error {
	_, err := a.NewSession(netip.MustParseAddr(from), nil).Authenticate(tb.Context(), name, password)
	return err
}

// checked makes a thousand attempts, and counts those that the rate limit let through.
func checked(attempt func(i int) error) (n int) {
	for i := range 1000 {
		if !errors.Is(attempt(i), ErrBusy) {
			n++
		}
	}
	return n
}

func TestAStalePasswordBlocksNobody(t *testing.T) {
	a := withUsers(t, bcrypt.MinCost)
	for range 1000 {
		expect.Error(t, try(t, a, "192.0.2.1", "ann", "stale"), "wrong username or password")
	}
	expect.NoError(t, try(t, a, "192.0.2.1", "ann", "right"))
	expect.NoError(t, try(t, a, "192.0.2.1", "bob", "right"))
}

func TestWrongPasswordsForOneNameAreSlowAndBlockNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := withUsers(t, bcrypt.MinCost)
		expect.NoError(t, try(t, a, "2001:db8::1", "ann", "right"))
		for round, want := range []int{failureBurst, 1, 1} {
			expect.Equal(t, checked(func(i int) error { return try(t, a, fmt.Sprintf("2001:db8::%x", i), "ann", fmt.Sprint(round, i)) }), want)
			// The right one gets the same answer as the rest, although it is cached.
			expect.Error(t, try(t, a, "2001:db8::1", "ann", "right"), "too many")
			expect.NoError(t, try(t, a, "2001:db8::1", "bob", "right"))
			expect.NoError(t, try(t, a, "2001:db8:1::1", "ann", "right"))
			time.Sleep(time.Second)
		}
		expect.NoError(t, try(t, a, "2001:db8::1", "ann", "right"))
	})
}

func TestWrongPasswordsForManyNamesAreSlow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := withUsers(t, bcrypt.MinCost)
		for round, want := range []int{namesPerSource * failureBurst, namesPerSource} {
			expect.Equal(t, checked(func(i int) error { return try(t, a, "192.0.2.1", fmt.Sprint(round, i), "right") }), want)
			time.Sleep(time.Second)
		}
	})
}

func BenchmarkLoginOnANewConnection(b *testing.B) {
	a := withUsers(b, bcrypt.DefaultCost)
	for b.Loop() {
		expect.NoError(b, try(b, a, "::1", "ann", "right"))
	}
}
