//go:build linux

package manage

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

const day = 24 * time.Hour

// issue returns a certificate for a name. Without an issuer, it is an authority's.
func issue(t *testing.T, name string, issuer *tls.Certificate) *tls.Certificate {
	t.Helper()
	return issueFor(t, 365*day, name, issuer)
}

// issueFor is issue for a certificate that expires after a time.
func issueFor(t *testing.T, lifetime time.Duration, name string, issuer *tls.Certificate) *tls.Certificate {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	expect.NoError(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(lifetime),
		IsCA: issuer == nil, BasicConstraintsValid: true,
	}
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey)
	expect.NoError(t, err)
	leaf, err := x509.ParseCertificate(der)
	expect.NoError(t, err)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}
}

// save writes BASE.crt and BASE.key.
func save(t *testing.T, c *tls.Certificate, base string) {
	t.Helper()
	key, err := x509.MarshalPKCS8PrivateKey(c.PrivateKey)
	expect.NoError(t, err)
	expect.NoError(t, os.WriteFile(base+".crt", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Leaf.Raw}), 0o600))
	expect.NoError(t, os.WriteFile(base+".key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
}

func TestBoringSSLTrustsTheGeneratedCertificate(t *testing.T) {
	tool := testenv.Tool(t, "bssl-tool")
	n, other := newNode(t), newNode(t)
	n.start(t, "--listen", loopback)
	other.start(t, "--listen", loopback)
	connect := func(roots string) (r harness.Result) {
		cmd := exec.Command(tool, "client", "-connect", loopback, "-alpn-protos", "h2", "-root-certs", roots)
		expect.NoError(t, n.ns.Do(func() error { r = harness.Wait(t, cmd); return nil }))
		return r
	}
	expect.Contains(t, connect(n.path("state/gnmi.crt")).Stderr, "Connected.", "ALPN protocol: h2")
	expect.Contains(t, connect(other.path("state/gnmi.crt")).Stderr, "CERTIFICATE_VERIFY_FAILED")
}

func TestExpiryOfTheNodesCertificate(t *testing.T) {
	n := newNode(t)
	authority := issueFor(t, 20*day, "authority", nil)
	save(t, authority, n.path("ca"))
	flags := []string{"--config", example, "--listen", loopback, "--tls-cert", "node.crt", "--tls-key", "node.key", "--tls-client-ca", "ca.crt"}
	expired := issueFor(t, -time.Minute, "localhost", authority)
	save(t, expired, n.path("node"))
	expect.Contains(t, n.failsToStart(t, flags...), "node.crt expired at "+expired.Leaf.NotAfter.Format(time.RFC3339))

	soon := issueFor(t, 29*day, "localhost", authority)
	save(t, soon, n.path("node"))
	n.start(t, flags...)
	n.awaitLog(t, `the node's certificate expires soon: subject="CN=localhost"`, 1)
	n.awaitLog(t, `a client authority expires soon: subject="CN=authority"`, 1)
	watch(t, n.client, onChange, certificateExpiry).await(t, certificateExpiry, soon.Leaf.NotAfter.UnixNano())

	chain := expect.File(t, n.path("node.crt")) + expect.File(t, n.path("ca.crt"))
	expect.NoError(t, os.WriteFile(n.path("node.crt"), []byte(chain), 0o600))
	n.reload(t, "reloaded")
	watch(t, n.client, onChange, certificateExpiry).await(t, certificateExpiry, authority.Leaf.NotAfter.UnixNano())

	// A router in service forwards again after a reboot.
	n.Stop()
	save(t, expired, n.path("node"))
	n.start(t, flags...)
	n.awaitLog(t, "the node's certificate has expired", 1)
	n.forwardsWith(t, "flexbits")
}
