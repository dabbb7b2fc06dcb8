//go:build linux

package manage

import (
	"context"
	"crypto/tls"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

const certificateExpiry = "/mrh/node/state/certificate-expiry"

// awaitLog waits until the log has a text so many times.
func (n *node) awaitLog(t *testing.T, text string, times int) {
	t.Helper()
	defer func() {
		if t.Failed() {
			t.Log(n.log(t))
		}
	}()
	expect.Eventually(t, fmt.Sprintf("the log has %q %d times", text, times), func() bool { return strings.Count(n.log(t), text) == times })
}

// reload runs the unit's ExecReload as systemd does, and waits for the node to log a result.
func (n *node) reload(t *testing.T, result string) {
	t.Helper()
	unit := expect.File(t, testenv.Path("packaging", "mrh-nos.service"))
	command := strings.ReplaceAll(regexp.MustCompile(`(?m)^ExecReload=(.*)`).FindStringSubmatch(unit)[1], "${MAINPID}", fmt.Sprint(n.PID()))
	before := strings.Count(n.log(t), result)
	harness.Wait(t, exec.Command("sh", "-c", command)).OK(t)
	n.awaitLog(t, result, before+1)
}

// served returns the name in the certificate that a new connection gets.
func (n *node) served(t *testing.T) string {
	t.Helper()
	conn := tls.Client(expect.Value(dialerIn(n.ns)(harness.Context(t), loopback))(t), &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h2"}})
	defer conn.Close()
	expect.NoError(t, conn.HandshakeContext(harness.Context(t)))
	return conn.ConnectionState().PeerCertificates[0].Subject.CommonName
}

// openStream subscribes, waits for the first data, and returns a function that waits for the end.
func openStream(ctx context.Context, t *testing.T, client gnmi.GNMIClient) (end func() error) {
	t.Helper()
	stream := subscribe(ctx, t, client, onChange, tvScheme)
	expect.Value(stream.Recv())(t)
	return func() (err error) {
		for err == nil {
			_, err = stream.Recv()
		}
		return err
	}
}

func TestSIGHUPDisturbsNeitherTheNodeNorItsPlugins(t *testing.T) {
	n := startExample(t)
	pids := func() string {
		return string(expect.Value(n.client.GetJSON(harness.Context(t), "/mrh/schemes/scheme[name=flexbits]/state/pid"))(t))
	}
	before := pids()
	expect.NoError(t, syscall.Kill(-n.PID(), syscall.SIGHUP)) // the whole group, as when a terminal closes
	n.awaitLog(t, "nothing to reload", 1)
	n.forwardsWith(t, "flexbits")
	expect.Named(t, "the plugin's process", pids(), before)
}

func TestReload(t *testing.T) {
	const good, bad = "reloaded certificates and users", "cannot reload"
	n := newNode(t)
	oldAuthority, newAuthority := issue(t, "old", nil), issue(t, "new", nil)
	save(t, oldAuthority, n.path("ca"))
	save(t, issue(t, "first", oldAuthority), n.path("node"))
	n.passwd(t, "", "controller", "--role", "read-write", "--no-password")
	n.start(t, "--config", example, "--listen", loopback, "--tls-cert", "node.crt", "--tls-key", "node.key", "--tls-client-ca", "ca.crt", "--users", "users")
	client := func(authority *tls.Certificate) gnmi.GNMIClient {
		own := []tls.Certificate{*issue(t, "controller", authority)}
		return dialTCP(t, n.ns, loopback, credentials.NewTLS(&tls.Config{InsecureSkipVerify: true, Certificates: own}))
	}
	ctx, state := harness.Context(t), watch(t, n.client, onChange, certificateExpiry)
	end := openStream(ctx, t, client(oldAuthority))
	tryAll(ctx, t, client(newAuthority), codes.Unauthenticated, codes.Unauthenticated)

	renewed := issueFor(t, 90*day, "second", newAuthority)
	save(t, renewed, n.path("node"))
	n.reload(t, good)
	expect.Equal(t, n.served(t), "second")
	state.await(t, certificateExpiry, renewed.Leaf.NotAfter.UnixNano())

	for _, file := range []string{"node.crt", "node.key", "ca.crt", "users"} {
		content := expect.File(t, n.path(file))
		expect.NoError(t, os.WriteFile(n.path(file), []byte(content[:len(content)*2/3]), 0o600))
		n.reload(t, bad)
		expect.NoError(t, os.Remove(n.path(file)))
		n.reload(t, bad)
		expect.Equal(t, n.served(t), "second")
		tryAll(ctx, t, client(oldAuthority), codes.OK, codes.OK)
		expect.NoError(t, os.WriteFile(n.path(file), []byte(content), 0o600))
	}
	expect.Equal(t, strings.Contains(n.log(t), "call ended"), false)

	// A bad certificate does not hold back the withdrawal of an authority.
	save(t, issueFor(t, -time.Minute, "third", newAuthority), n.path("node"))
	save(t, newAuthority, n.path("ca"))
	n.reload(t, "node.crt expired")
	expect.Equal(t, n.served(t), "second")
	refused(t, end(), codes.Unauthenticated, "no longer trusted")
	tryAll(ctx, t, client(oldAuthority), codes.Unauthenticated, codes.Unauthenticated)
	tryAll(ctx, t, client(newAuthority), codes.OK, codes.OK)
}

func TestAClientCertificateExpiresOnItsOpenConnection(t *testing.T) {
	testenv.Long(t, "it waits for the expiry")
	n := newNode(t)
	authority := issue(t, "authority", nil)
	save(t, authority, n.path("ca"))
	n.start(t, "--config", example, "--listen", loopback, "--tls-client-ca", "ca.crt")
	certificates := make(chan *tls.Certificate, 2)
	certificates <- issueFor(t, 3*time.Second, "collector", authority)
	certificates <- issue(t, "collector", authority)
	client := dialTCP(t, n.ns, loopback, credentials.NewTLS(&tls.Config{
		InsecureSkipVerify:   true,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return <-certificates, nil },
	}))

	refused(t, openStream(harness.Context(t), t, client)(), codes.Unauthenticated, "expired")
	expect.Contains(t, n.log(t), `a client's certificate expires soon: subject="CN=collector"`, `call ended: user="collector"`)
	expect.Eventually(t, "a call succeeds", func() bool {
		_, err := client.Capabilities(harness.Context(t), &gnmi.CapabilityRequest{})
		return err == nil
	})
	expect.Named(t, "the number of certificates not shown by then", len(certificates), 0)
}

func TestChangedUsersLoseTheirOpenCalls(t *testing.T) {
	testenv.Long(t, "it waits for the node to check logins again")
	n := newNode(t)
	for _, user := range []string{"deleted", "changed", "silent", "kept"} {
		n.passwd(t, "first", user)
	}
	n.start(t, "--config", example, "--listen", loopback, "--users", "users")
	client := dialTCP(t, n.ns, loopback, n.trusting(t))
	deleted, changed := openStream(login(t, "deleted", "first"), t, client), openStream(login(t, "changed", "first"), t, client)
	kept := follow(t, subscribe(login(t, "kept", "first"), t, client, onChange, tvScheme))
	// This one never sends its request, so its handler is waiting to read.
	silentClient := dialTCP(t, n.ns, loopback, n.trusting(t))
	expect.Value(silentClient.Capabilities(login(t, "silent", "first"), &gnmi.CapabilityRequest{}))(t)
	silent := expect.Value(silentClient.Subscribe(login(t, "silent", "first")))(t)

	n.passwd(t, "second", "changed")
	n.passwd(t, "", "deleted", "--delete")
	n.passwd(t, "", "silent", "--delete")
	refused(t, deleted(), codes.Unauthenticated, "has been deleted")
	refused(t, changed(), codes.Unauthenticated, "has been changed")
	_, err := silent.Recv()
	refused(t, err, codes.Unavailable)
	n.set(t, harness.Update(tvScheme, `"rbs"`))
	kept.await(t, tvScheme, "rbs")
}
