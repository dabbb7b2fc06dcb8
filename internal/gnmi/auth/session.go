package auth

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// retryVerify is how long a refused certificate stays refused before it is verified again. It may be just
// about to become valid.
const retryVerify = time.Second

// A Session is one client connection. It is safe for concurrent use.
type Session struct {
	auth   *Authenticator
	from   netip.Addr
	chain  []*x509.Certificate
	proven atomic.Pointer[proof] // the last password that was right

	// The result of verifying the chain stands until a time, or until the authorities are reloaded.
	mu         sync.Mutex
	verifiedBy *authorities
	until      time.Time
	certErr    error
	names      []string // in the certificate, once that has been trusted
}

// NewSession takes the certificates that a client presented.
func (a *Authenticator) NewSession(from netip.Addr, chain []*x509.Certificate) *Session {
	return &Session{auth: a, from: from, chain: chain}
}

// Authenticate identifies the client of one call. The username and password are empty if the call has none.
func (s *Session) Authenticate(ctx context.Context, username, password string) (User, error) {
	names, err := s.certificateNames()
	if err != nil {
		return User{}, err
	}
	// A username alone chooses among the certificate's names (gNMI specification 3.1).
	byCertificate := username == "" || password == "" && names != nil
	if byCertificate && slices.Contains(names, username) {
		names = []string{username}
	}
	switch {
	case s.auth.users == nil && names != nil:
		return User{Name: names[0], Role: ReadWrite}, nil
	case s.auth.users == nil:
		return User{Name: "anonymous", Role: ReadWrite}, nil
	}
	accounts := s.auth.users.current()
	switch {
	case !byCertificate:
		if err := s.auth.passwords.check(ctx, s, accounts, username, password); err != nil {
			return User{}, err
		}
		return User{username, accounts[username].role, accounts[username].hash}, nil
	case names == nil:
		return User{}, errors.New("a username and password are required")
	case username != "" && username != names[0]:
		return User{}, fmt.Errorf("a username other than the certificate's name %q needs a password", names[0])
	}
	for _, name := range names {
		if a, ok := accounts[name]; ok {
			return User{Name: name, Role: a.role}, nil
		}
	}
	return User{}, fmt.Errorf("the certificate's name %q is not a user, and no password was sent", names[0])
}

// Recheck returns a user who logged in on this session, with the user's current role, or why that login is no
// longer valid. It never waits for a password check.
func (s *Session) Recheck(u User) (User, error) {
	if _, err := s.certificateNames(); err != nil || s.auth.users == nil {
		return u, err
	}
	switch a, ok := s.auth.users.current()[u.Name]; {
	case !ok:
		return u, fmt.Errorf("the user %q has been deleted", u.Name)
	case u.hash != "" && u.hash != a.hash:
		return u, fmt.Errorf("the password of the user %q has been changed", u.Name)
	default:
		u.Role = a.role
		return u, nil
	}
}

// certificateNames returns the names in the client's certificate, and none if clients need no certificate.
func (s *Session) certificateNames() ([]string, error) {
	cas := s.auth.clientCAs.Load()
	if cas == nil {
		return nil, nil
	}
	if len(s.chain) == 0 {
		return nil, errors.New("a client certificate is required")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if cas != s.verifiedBy || time.Now().After(s.until) {
		s.verifiedBy, s.until = cas, time.Now().Add(retryVerify)
		s.certErr = s.verify(cas)
	}
	return s.names, s.certErr
}

// verify needs mu.
func (s *Session) verify(cas *authorities) error {
	options := x509.VerifyOptions{Roots: cas.pool, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	for _, c := range s.chain[1:] {
		options.Intermediates.AddCert(c)
	}
	chains, err := s.chain[0].Verify(options)
	switch {
	case err != nil && s.names != nil:
		return fmt.Errorf("%w: %w", ErrNoLongerTrusted, err)
	case err != nil:
		return fmt.Errorf("the client certificate is not trusted: %w", err)
	}
	first := firstToExpire(chains[0])
	s.auth.warnings.check("a client's certificate", first)
	// Verifying once a day also warns of a connection that stays open for months.
	if s.until = time.Now().Add(warnEvery); first.NotAfter.Before(s.until) {
		s.until = first.NotAfter
	}
	s.names = namesOf(s.chain[0])
	return nil
}

func namesOf(c *x509.Certificate) []string {
	names := slices.Concat([]string{c.Subject.CommonName}, c.DNSNames, c.EmailAddresses)
	if names = slices.DeleteFunc(names, func(name string) bool { return name == "" }); len(names) == 0 {
		return []string{"serial " + c.SerialNumber.String()}
	}
	return names
}
