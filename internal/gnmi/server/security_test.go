package server_test

import (
	"cmp"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/crypto/bcrypt"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/gen/probev1"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
)

const secret = "correct horse"

func setUser(tb testing.TB, file, name string, role auth.Role, password string) {
	var hash []byte
	if password != "" {
		hash = expect.Value(bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost))(tb)
	}
	expect.Value(auth.SetUser(file, name, role, string(hash)))(tb)
}

func usersFile(tb testing.TB) string {
	file := filepath.Join(tb.TempDir(), "users")
	setUser(tb, file, "admin", auth.ReadWrite, secret)
	setUser(tb, file, "viewer", auth.ReadOnly, secret)
	setUser(tb, file, "robot", auth.ReadWrite, "")
	return file
}

type identity struct {
	cert              *x509.Certificate
	key               *ecdsa.PrivateKey
	certFile, keyFile string
}

// issue makes a certificate for loopback, or with no signer an authority.
func issue(tb testing.TB, name string, signer *identity) *identity {
	dir := tb.TempDir()
	id := &identity{
		key:      expect.Value(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(tb),
		certFile: filepath.Join(dir, "crt"), keyFile: filepath.Join(dir, "key"),
		cert: &x509.Certificate{
			Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(time.Hour),
			IsCA: signer == nil, BasicConstraintsValid: true, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		},
	}
	signer = cmp.Or(signer, id)
	der := expect.Value(x509.CreateCertificate(rand.Reader, id.cert, signer.cert, id.key.Public(), signer.key))(tb)
	expect.NoError(tb, os.WriteFile(id.certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	key := expect.Value(x509.MarshalPKCS8PrivateKey(id.key))(tb)
	expect.NoError(tb, os.WriteFile(id.keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
	return id
}

func (id *identity) options() gnmiclient.Options {
	return gnmiclient.Options{SkipVerify: true, CertFile: id.certFile, KeyFile: id.keyFile}
}

func login(user, password string) gnmiclient.Options {
	return gnmiclient.Options{SkipVerify: true, Username: user, Password: password}
}

// A prober is a registered service, whose calls need a read-write user.
type prober struct {
	probev1.UnimplementedProberServer
}

func (prober) Send(context.Context, *probev1.SendRequest) (*probev1.SendResponse, error) {
	return new(probev1.SendResponse), nil
}

func startSecure(tb testing.TB, security auth.Options) *target {
	return startWith(tb, setup{tcp: true, security: security, register: func(s *gnmiserver.Server) {
		probev1.RegisterProberServer(s, prober{})
	}})
}

// access checks the codes of the calls that read, and of those that need a read-write user.
func (t *target) access(o gnmiclient.Options, read, write codes.Code) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c := dial(t, t.addresses[1], o)
	_, err := c.Get(ctx, nodeName)
	refused(t, err, read)
	stream := expect.Value(gnmi.NewGNMIClient(c.Conn()).Subscribe(ctx))(t)
	_ = stream.Send(subscribe(onChange(nodeName)))
	_, err = stream.Recv()
	refused(t, err, read)
	refused(t, c.Set(ctx, gnmiclient.Update(nodeName, []byte(`"B"`))), write)
	_, err = healthpb.NewHealthClient(c.Conn()).Check(ctx, &healthpb.HealthCheckRequest{})
	refused(t, err, read)
	_, err = probev1.NewProberClient(c.Conn()).Send(ctx, &probev1.SendRequest{})
	refused(t, err, write)
}

func TestPasswords(t *testing.T) {
	s := startSecure(t, auth.Options{UsersFile: usersFile(t)})
	s.access(login("viewer", secret), codes.OK, codes.PermissionDenied)
	s.access(login("", ""), codes.Unauthenticated, codes.Unauthenticated)
	expect.Equal(t, s.value(nodeName), `"A"`) // the unix socket needs no login
	s.access(login("admin", secret), codes.OK, codes.OK)
	s.access(login("admin", "wrong horse"), codes.Unauthenticated, codes.Unauthenticated)
	for _, o := range []gnmiclient.Options{login("nobody", secret), login("robot", ""), login(secret, "admin")} {
		refused(t, dial(t, s.addresses[1], o).Set(t.Context()), codes.Unauthenticated, "wrong username or password")
	}

	log := s.logged()
	for _, want := range []string{`set: `, `user="admin"`, `paths="UPDATE /mrh/node/config/name"`, `user="viewer"`} {
		if !strings.Contains(log, want) {
			t.Errorf("the log lacks %s:\n%s", want, log)
		}
	}
	if strings.Contains(log, "horse") || strings.Contains(log, "$2a$") {
		t.Errorf("the log holds a secret:\n%s", log)
	}
}

func TestUsersFileChangesReachOpenConnections(t *testing.T) {
	file := usersFile(t)
	log := expect.Value(os.CreateTemp(t.TempDir(), "log"))(t)
	defer log.Close()
	s := startSecure(t, auth.Options{UsersFile: file, Logger: hclog.New(&hclog.LoggerOptions{Output: log})})
	c := dial(t, s.addresses[1], login("admin", secret))
	expect.NoError(t, c.Set(t.Context()))
	setUser(t, file, "admin", auth.ReadOnly, secret)
	refused(t, c.Set(t.Context()), codes.PermissionDenied)
	setUser(t, file, "admin", auth.ReadWrite, "another")
	refused(t, c.Set(t.Context()), codes.Unauthenticated)
	expect.NoError(t, os.WriteFile(file, []byte("admin:"+secret), 0o600))
	refused(t, c.Set(t.Context()), codes.Unauthenticated)
	expect.NoError(t, dial(t, s.addresses[1], login("admin", "another")).Set(t.Context()))
	expect.Equal(t, strings.Count(expect.File(t, log.Name()), "keeping the last good users"), 1)
	expect.Equal(t, strings.Contains(s.logged()+expect.File(t, log.Name()), secret), false)
}

// A slowProber finishes its work although its call has been ended, like a Set that is being committed.
type slowProber struct {
	probev1.UnimplementedProberServer
	started func()
}

func (p slowProber) Send(ctx context.Context, _ *probev1.SendRequest) (*probev1.SendResponse, error) {
	p.started()
	<-ctx.Done()
	return new(probev1.SendResponse), nil
}

func TestACallThatSucceedsAsItsUserLosesTheRoleSaysSo(t *testing.T) {
	file := usersFile(t)
	demote := func() {
		_ = os.WriteFile(file, []byte(strings.ReplaceAll(expect.File(t, file), "read-write", "read-only")), 0o600) // else the call never ends
	}
	s := startWith(t, setup{tcp: true, security: auth.Options{UsersFile: file}, register: func(s *gnmiserver.Server) {
		probev1.RegisterProberServer(s, slowProber{started: demote})
	}})
	ctx, cancel := context.WithTimeout(t.Context(), expect.Timeout)
	defer cancel()
	expect.Value(probev1.NewProberClient(dial(t, s.addresses[1], login("admin", secret)).Conn()).Send(ctx, &probev1.SendRequest{}))(t)
	expect.Contains(t, s.logged(), "call ended", "is read-only")
}

func TestManyWrongPasswordsAreSlowedDown(t *testing.T) {
	s := startSecure(t, auth.Options{UsersFile: usersFile(t)})
	admin, mistaken := dial(t, s.addresses[1], login("admin", secret)), dial(t, s.addresses[1], login("", ""))
	expect.NoError(t, admin.Set(t.Context()))
	expect.Eventually(t, "logins are refused unchecked", func() bool {
		ctx := metadata.AppendToOutgoingContext(t.Context(), "username", "admin", "password", rand.Text())
		return status.Code(mistaken.Set(ctx)) == codes.ResourceExhausted
	})
	expect.NoError(t, admin.Set(t.Context()))
}

func TestMutualTLS(t *testing.T) {
	ca := issue(t, "ca", nil)
	s := startSecure(t, auth.Options{ClientCAFile: ca.certFile})
	s.access(issue(t, "anyone", ca).options(), codes.OK, codes.OK)
	s.access(issue(t, "anyone", issue(t, "ca", nil)).options(), codes.Unauthenticated, codes.Unauthenticated)
	s.access(login("", ""), codes.Unauthenticated, codes.Unauthenticated)
	expect.Equal(t, strings.Contains(s.logged(), `user="anyone"`), true)
}

func TestCertificateNamesHaveRoles(t *testing.T) {
	ca := issue(t, "ca", nil)
	s := startSecure(t, auth.Options{ClientCAFile: ca.certFile, UsersFile: usersFile(t)})
	s.access(issue(t, "robot", ca).options(), codes.OK, codes.OK)
	s.access(issue(t, "viewer", ca).options(), codes.OK, codes.PermissionDenied)
	s.access(issue(t, "robot", nil).options(), codes.Unauthenticated, codes.Unauthenticated)
	s.access(login("admin", secret), codes.Unauthenticated, codes.Unauthenticated)
	stranger := issue(t, "stranger", ca).options()
	s.access(stranger, codes.Unauthenticated, codes.Unauthenticated)
	stranger.Username, stranger.Password = "admin", secret
	s.access(stranger, codes.OK, codes.OK)
}

func TestAClientReadsItsFilesForEachConnection(t *testing.T) {
	oldCA, newCA := issue(t, "old", nil), issue(t, "new", nil)
	node, own, renewed := issue(t, "node", newCA), issue(t, "controller", oldCA), issue(t, "controller", newCA)
	s := startSecure(t, auth.Options{CertFile: node.certFile, KeyFile: node.keyFile, ClientCAFile: newCA.certFile})
	c := dial(t, s.addresses[1], gnmiclient.Options{CAFile: oldCA.certFile, CertFile: own.certFile, KeyFile: own.keyFile})
	refused(t, c.Set(t.Context()), codes.Unavailable, "failed to verify")

	expect.NoError(t, os.Rename(renewed.certFile, own.certFile))
	expect.NoError(t, os.Rename(renewed.keyFile, own.keyFile))
	expect.NoError(t, os.Rename(newCA.certFile, oldCA.certFile))
	expect.Eventually(t, "the client has connected", func() bool { return c.Set(t.Context()) == nil })
}

func TestGivenCertificate(t *testing.T) {
	ca := issue(t, "ca", nil)
	node := issue(t, "node", ca)
	s := startSecure(t, auth.Options{CertFile: node.certFile, KeyFile: node.keyFile})
	s.access(gnmiclient.Options{CAFile: ca.certFile}, codes.OK, codes.OK)
}

func TestGeneratedCertificate(t *testing.T) {
	on := setup{tcp: true, stateDir: t.TempDir()}
	startWith(t, on).stop()
	copied := filepath.Join(t.TempDir(), "copy")
	expect.NoError(t, os.WriteFile(copied, expect.Value(os.ReadFile(filepath.Join(on.stateDir, auth.CertificateName)))(t), 0o600))

	address := startWith(t, on).addresses[1]
	for _, target := range []string{address, strings.Replace(address, "127.0.0.1", "localhost", 1)} {
		expect.NoError(t, dial(t, target, gnmiclient.Options{CAFile: copied}).Set(t.Context()))
	}
	refused(t, dial(t, address, gnmiclient.Options{}).Set(t.Context()), codes.Unavailable, "cannot connect to "+address+": tls: failed to verify")

	plain := expect.Value(grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials())))(t)
	defer plain.Close()
	_, err := gnmi.NewGNMIClient(plain).Capabilities(t.Context(), &gnmi.CapabilityRequest{})
	refused(t, err, codes.Unavailable)
}

func TestLogKeepsNamesOnOneLine(t *testing.T) {
	s := start(t)
	s.update(`/mrh/trees/tree[name=a\nb]/config/group`, `"232.0.0.9"`)
	refused(t, s.set(&gnmi.SetRequest{Delete: paths("/a\n\x1b[k=\n]")}), codes.NotFound)
	expect.Equal(t, strings.Count(s.logged(), "\n"), 2)
	expect.Equal(t, strings.Contains(s.logged(), "\x1b"), false)
}
