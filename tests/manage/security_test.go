//go:build linux

package manage

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// Both addresses are inside a node's namespace. The second is on eth2.
const loopback, beyondLoopback = "127.0.0.1:9339", "192.0.2.1:9339"

func dialerIn(ns netns.Namespace) func(context.Context, string) (net.Conn, error) {
	return func(ctx context.Context, address string) (conn net.Conn, err error) {
		err = ns.Do(func() (err error) { conn, err = new(net.Dialer).DialContext(ctx, "tcp", address); return err })
		return conn, err
	}
}

func dialTCP(t *testing.T, from netns.Namespace, address string, transport credentials.TransportCredentials) gnmi.GNMIClient {
	t.Helper()
	return gnmi.NewGNMIClient(connectTCP(t, from, address, transport))
}

func connectTCP(t *testing.T, from netns.Namespace, address string, transport credentials.TransportCredentials) *grpc.ClientConn {
	t.Helper()
	conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithContextDialer(dialerIn(from)), grpc.WithTransportCredentials(transport))
	expect.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// trusting returns TLS that trusts the node's generated certificate.
func (n *node) trusting(t *testing.T, own ...tls.Certificate) credentials.TransportCredentials {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(expect.File(t, n.path("state/gnmi.crt"))))
	return credentials.NewTLS(&tls.Config{RootCAs: roots, Certificates: own})
}

func (n *node) passwd(t *testing.T, password string, args ...string) {
	t.Helper()
	cmd := exec.Command(harness.Binary(t), append([]string{"passwd", n.path("users")}, args...)...)
	cmd.Stdin = strings.NewReader(password + "\n")
	harness.Wait(t, cmd).OK(t)
}

func login(t *testing.T, user, password string) context.Context {
	return metadata.AppendToOutgoingContext(harness.Context(t), "username", user, "password", password)
}

// tryAll makes each of the four calls, checks their codes, and returns all that the node answered.
func tryAll(ctx context.Context, t *testing.T, client gnmi.GNMIClient, read, write codes.Code) (answers string) {
	t.Helper()
	check := func(call string, want codes.Code, reply fmt.Stringer, err error) {
		t.Helper()
		if answers += fmt.Sprintln(reply, err); status.Code(err) != want {
			t.Errorf("%s: got %v (%v), want %v", call, status.Code(err), err, want)
		}
	}
	capabilities, err := client.Capabilities(ctx, &gnmi.CapabilityRequest{})
	check("Capabilities", read, capabilities, err)
	all, err := client.Get(ctx, &gnmi.GetRequest{})
	check("Get", read, all, err)
	first, err := subscribe(ctx, t, client, onChange, tv).Recv()
	check("Subscribe", read, first, err)
	set, err := client.Set(ctx, update(tvScheme, `"rbs"`))
	check("Set", write, set, err)
	return answers
}

func TestPasswords(t *testing.T) {
	const adminPassword, viewerPassword, wrongPassword = "amber-heron-41", "violet-otter-17", "amber-heron-14"
	n := newNode(t)
	n.passwd(t, adminPassword, "admin", "--role", "read-write")
	n.passwd(t, viewerPassword, "viewer")
	n.start(t, "--config", example, "--listen", loopback, "--users", "users", "--log-level", "debug")
	client := dialTCP(t, n.ns, loopback, n.trusting(t))

	answers := tryAll(login(t, "viewer", viewerPassword), t, client, codes.OK, codes.PermissionDenied)
	answers += tryAll(harness.Context(t), t, client, codes.Unauthenticated, codes.Unauthenticated)
	// Each of these costs a bcrypt. The last has its fields swapped.
	for _, wrong := range harness.Some([][2]string{{"admin", wrongPassword}, {"admin", viewerPassword}, {adminPassword, "admin"}}) {
		_, err := client.Set(login(t, wrong[0], wrong[1]), update(tvScheme, `"rbs"`))
		refused(t, err, codes.Unauthenticated)
		answers += err.Error()
	}
	_, err := client.Get(login(t, "viewer", wrongPassword), &gnmi.GetRequest{})
	refused(t, err, codes.Unauthenticated)
	n.forwardsWith(t, "flexbits")
	answers += tryAll(login(t, "admin", adminPassword), t, client, codes.OK, codes.OK)
	n.forwardsWith(t, "rbs")

	_, err = client.Set(login(t, "admin", adminPassword), update(tvScheme, `"other"`))
	refused(t, err, codes.InvalidArgument)
	n.set(t, harness.Update(tvScheme, `"linkno"`))
	for _, line := range []string{
		`set: from=127\.0\.0\.1:\d+ .*UPDATE ` + regexp.QuoteMeta(tvScheme) + `.* user="admin"`,
		`set refused: .* user="admin" code=InvalidArgument`,
		`call refused: user="viewer" .*/Set`,
		`set: from=unix .* user="local"`,
	} {
		expect.Named(t, "the number of log lines like "+line, len(regexp.MustCompile(line).FindAllString(n.log(t), -1)), 1)
	}

	hashes := regexp.MustCompile(`\$2\S+`).FindAllString(expect.File(t, n.path("users")), -1)
	expect.Named(t, "the number of hashes", len(hashes), 2)
	key := strings.Split(expect.File(t, n.path("state/gnmi.key")), "\n")[1]
	for _, secret := range append(hashes, adminPassword, viewerPassword, wrongPassword, key) {
		if strings.Contains(n.log(t)+answers+expect.File(t, n.path("state/config.json")), secret) {
			t.Errorf("%q is in the log, a reply or the stored configuration", secret)
		}
	}

	n.passwd(t, "", "admin", "--delete")
	_, err = client.Set(login(t, "admin", adminPassword), update(tvScheme, `"rbs"`))
	refused(t, err, codes.Unauthenticated)
}

func TestAStalePasswordLocksOutNobody(t *testing.T) {
	n := newNode(t)
	n.passwd(t, "new", "collector")
	n.passwd(t, "right", "admin")
	n.start(t, "--listen", loopback, "--users", "users")
	try := func(user, password string) error {
		_, err := dialTCP(t, n.ns, loopback, n.trusting(t)).Capabilities(login(t, user, password), &gnmi.CapabilityRequest{})
		return err
	}
	for range 40 {
		refused(t, try("collector", "old"), codes.Unauthenticated)
	}
	expect.NoError(t, try("admin", "right"))
	expect.NoError(t, try("collector", "new"))
}

func TestClientCertificates(t *testing.T) {
	n := newNode(t)
	authority := issue(t, "authority", nil)
	save(t, authority, n.path("ca"))
	n.passwd(t, "", "controller", "--role", "read-write", "--no-password")
	n.passwd(t, "", "collector", "--no-password")
	n.start(t, "--config", example, "--listen", beyondLoopback, "--tls-client-ca", "ca.crt", "--users", "users")
	with := func(own ...tls.Certificate) gnmi.GNMIClient {
		return dialTCP(t, n.outside, beyondLoopback, n.trusting(t, own...))
	}
	ctx, before := harness.Context(t), n.config(t)

	expect.Contains(t, tryAll(ctx, t, with(), codes.Unauthenticated, codes.Unauthenticated), "certificate is required")
	untrusted := issue(t, "controller", issue(t, "authority", nil))
	expect.Contains(t, tryAll(ctx, t, with(*untrusted), codes.Unauthenticated, codes.Unauthenticated), "not trusted")
	expect.Contains(t, tryAll(ctx, t, with(*issue(t, "stranger", authority)), codes.Unauthenticated, codes.Unauthenticated), "not a user")
	tryAll(ctx, t, with(*issue(t, "collector", authority)), codes.OK, codes.PermissionDenied)
	collector := with(*issue(t, "collector", authority))
	tryAll(login(t, "collector", ""), t, collector, codes.OK, codes.PermissionDenied)
	expect.Contains(t, tryAll(login(t, "controller", ""), t, collector, codes.Unauthenticated, codes.Unauthenticated), "needs a password")
	expect.Named(t, "the configuration", n.config(t), before)

	tryAll(ctx, t, with(*issue(t, "controller", authority)), codes.OK, codes.OK)
	tryAll(login(t, "controller", ""), t, with(*issue(t, "controller", authority)), codes.OK, codes.OK)
	expect.Contains(t, n.log(t), `user="controller"`)
}

func TestTCPIsSecureByDefault(t *testing.T) {
	testenv.Long(t, "it starts a node many times")
	n := newNode(t)
	for _, address := range []string{beyondLoopback, ":9339", "[2001:db8::1]:9339"} {
		expect.Contains(t, n.failsToStart(t, "--listen", address), address, "--users", "--tls-client-ca", "--allow-unauthenticated")
	}

	n.start(t, "--config", example, "--listen", beyondLoopback, "--allow-unauthenticated")
	firstCertificate := n.trusting(t)
	tryAll(harness.Context(t), t, dialTCP(t, n.outside, beyondLoopback, firstCertificate), codes.OK, codes.OK)
	_, err := dialTCP(t, n.outside, beyondLoopback, insecure.NewCredentials()).Capabilities(harness.Context(t), &gnmi.CapabilityRequest{})
	refused(t, err, codes.Unavailable)
	for _, name := range []string{"gnmi.sock", "state", "state/gnmi.key", "state/config.json"} {
		info, err := os.Stat(n.path(name))
		expect.NoError(t, err)
		expect.Named(t, "what others may do with "+name, info.Mode()&0o077, 0)
	}

	n.Stop()
	n.start(t, "--listen", loopback)
	tryAll(harness.Context(t), t, dialTCP(t, n.ns, loopback, firstCertificate), codes.OK, codes.OK)
}

// script writes an executable file.
func script(t *testing.T, path, commands string) {
	t.Helper()
	expect.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
	expect.NoError(t, os.WriteFile(path, []byte("#!/bin/sh\n"+commands+"\n"), 0o755))
}

func TestOnlyThePluginDirectoryIsRun(t *testing.T) {
	n := newNode(t)
	script(t, n.path("plugins/mrh-plugin-inside"), "echo the inside one ran >&2")
	for _, file := range []string{"mrh-plugin-outside", "bin/mrh-plugin-outside", "bin/outside"} {
		script(t, n.path(file), "echo an outside one ran >&2")
	}
	expect.NoError(t, os.Symlink("../bin/outside", n.path("plugins/mrh-plugin-relative")))
	expect.NoError(t, os.Symlink(n.path("bin/outside"), n.path("plugins/mrh-plugin-absolute")))
	expect.NoError(t, os.Mkdir(n.path("plugins/mrh-plugin-dir"), 0o755))
	t.Setenv("PATH", n.path("bin")+":"+os.Getenv("PATH"))
	n.start(t, "--plugin-dir", "plugins", "--log-level", "debug")
	try := func(scheme, plugin string) string {
		entry := fmt.Sprintf(`{"scheme": [{"name": %q, "config": {"plugin": %q}}]}`, scheme, plugin)
		if plugin == "" {
			entry = fmt.Sprintf(`{"scheme": [{"name": %q}]}`, scheme)
		}
		err := n.client.Set(harness.Context(t), harness.Update("/mrh/schemes", entry))
		refused(t, err, codes.InvalidArgument, "/mrh/schemes/scheme")
		return err.Error()
	}

	// This shows that a script which is run gets noticed.
	expect.Contains(t, try("extra", "inside"), "the inside one ran")
	for _, name := range []string{"outside", "relative", "absolute", n.path("bin/outside"), "../bin/outside", "dir/../../bin/outside"} {
		if answers := try("extra", name) + try(name, ""); strings.Contains(answers+n.log(t), "an outside one ran") {
			t.Errorf("%s was run: %s", name, answers)
		}
	}
}
