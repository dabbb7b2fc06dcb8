// Package auth is the security of a node's TCP listeners: TLS, and who a client is.
//
// With a client CA, every client needs a certificate that it signed. With a users
// file, every client needs a line in it: by its username and password if it sends
// them, or else by its certificate's name. With a client CA alone, all may write.
package auth

import (
	"crypto/tls"
	"errors"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
)

// Options are the operator's settings.
type Options struct {
	// CertFile and KeyFile are the node's certificate and key, in PEM. Without
	// them it generates its own, and keeps that in StateDir if there is one.
	CertFile, KeyFile string
	StateDir          string
	// StartIfExpired lets New take a CertFile that has expired. A reload never does.
	StartIfExpired bool
	// ClientCAFile holds the authorities that sign clients' certificates, in PEM.
	ClientCAFile string
	// UsersFile is read again whenever it changes.
	UsersFile string
	// AllowUnauthenticated lets a listener beyond loopback start with neither.
	AllowUnauthenticated bool
	// Logger, if any, is told of certificates that expire soon, and of a users file that has gone bad.
	Logger hclog.Logger
}

// Authenticates reports whether clients must say who they are.
func (o Options) Authenticates() bool { return o.ClientCAFile != "" || o.UsersFile != "" }

// A User is an authenticated client.
type User struct {
	Name string
	Role Role
	hash string // that the password matched, if the user sent one
}

// Errors of [Session.Authenticate] that a server handles apart from the rest.
var (
	// ErrBusy says nothing about the credentials.
	ErrBusy = errors.New("too many login attempts; try again in a few seconds")
	// ErrNoLongerTrusted means that the client needs a new connection, with a new certificate.
	ErrNoLongerTrusted = errors.New("the client certificate is no longer trusted")
)

// An Authenticator is safe for concurrent use.
type Authenticator struct {
	options Options
	hosts   []string

	certificate atomic.Pointer[tls.Certificate]
	clientCAs   atomic.Pointer[authorities] // nil without a ClientCAFile
	users       *userTable                  // nil without a UsersFile
	passwords   *passwordChecker
	warnings    expiryWarnings
}

// New reads the files. A generated certificate is valid for hosts too, which are
// names or addresses.
func New(o Options, hosts []string) (*Authenticator, error) {
	if o.Logger == nil {
		o.Logger = hclog.NewNullLogger()
	}
	a := &Authenticator{options: o, hosts: hosts, passwords: newPasswordChecker()}
	a.warnings.log, a.warnings.last = o.Logger, map[warning]time.Time{}
	if o.UsersFile != "" {
		a.users = &userTable{path: o.UsersFile, log: o.Logger}
	}
	if err := a.Reload(); err != nil {
		return nil, err
	}
	return a, nil
}

// Reload reads the client authorities, the users and the node's certificate again. Each of
// the three that fails stays as it was, and does not hold back the others. Calls must not overlap.
func (a *Authenticator) Reload() error {
	return errors.Join(a.loadClientCAs(), a.loadUsers(), a.loadCertificate())
}

func (a *Authenticator) loadClientCAs() error {
	if a.options.ClientCAFile == "" {
		return nil
	}
	cas, err := readAuthorities(a.options.ClientCAFile)
	if err == nil {
		a.clientCAs.Store(cas)
	}
	return err
}

func (a *Authenticator) loadUsers() error {
	if a.users == nil {
		return nil
	}
	return a.users.reload()
}

func (a *Authenticator) loadCertificate() (err error) {
	var pair tls.Certificate
	switch o, first := a.options, a.certificate.Load() == nil; {
	case o.CertFile != "" || o.KeyFile != "":
		pair, err = ReadKeyPair(o.CertFile, o.KeyFile)
		if tolerated := first && o.StartIfExpired; err == nil && !tolerated && time.Now().After(pair.Leaf.NotAfter) {
			err = fmt.Errorf("the certificate %s expired at %s", o.CertFile, utc(pair.Leaf.NotAfter))
		}
	// Clients would refuse a newly generated certificate, so a reload makes one only when asked, by deleting the old.
	case o.StateDir != "" && (first || isMissing(filepath.Join(o.StateDir, CertificateName))):
		pair, err = keptCertificate(o.StateDir, a.hosts, o.Logger)
	case first:
		pair, err = temporaryCertificate(a.hosts)
	default:
		return nil
	}
	if err == nil {
		a.certificate.Store(&pair)
	}
	return err
}

// TLSConfig returns the server's side of the handshake. It proves that a client
// holds the key of its certificate, but leaves trust to [Session.Authenticate],
// so that a client learns why it is refused instead of seeing a broken connection.
func (a *Authenticator) TLSConfig() *tls.Config {
	config := &tls.Config{
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return a.certificate.Load(), nil },
		MinVersion:     tls.VersionTLS12,
	}
	if a.options.ClientCAFile != "" {
		config.ClientAuth = tls.RequestClientCert
	}
	return config
}
