package auth

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

// kept returns the certificate that a node serves, and checks that the file for clients vouches for it.
func kept(t *testing.T, dir string, hosts ...string) tls.Certificate {
	t.Helper()
	pair := expect.Value(keptCertificate(dir, hosts, hclog.NewNullLogger()))(t)
	expect.NoError(t, verify(t, dir, pair.Leaf))
	return pair
}

func verify(t *testing.T, dir string, c *x509.Certificate) error {
	_, err := c.Verify(x509.VerifyOptions{Roots: expect.Value(ReadCAs(filepath.Join(dir, CertificateName)))(t)})
	return err
}

func TestCertificateIsRenewedOnlyForANewHost(t *testing.T) {
	dir := t.TempDir()
	first := kept(t, dir, "192.0.2.1")
	for _, host := range append(machineName(), "localhost", "::1", "192.0.2.1") {
		expect.NoError(t, first.Leaf.VerifyHostname(host))
	}
	expect.Equal(t, kept(t, dir, AnyHost).Leaf.Equal(first.Leaf), true)
	expect.NoError(t, kept(t, dir, "router.example").Leaf.VerifyHostname("router.example"))

	key := filepath.Join(dir, keyName)
	if info, _ := os.Stat(key); info.Mode() != 0o600 {
		t.Errorf("the key has mode %v", info.Mode())
	}
	_, err := keptCertificate(filepath.Dir(write(t, key, "junk")), nil, hclog.NewNullLogger())
	expect.Error(t, err, "damaged")
}

func TestACrashBetweenTheTwoCertificatesIsRepaired(t *testing.T) {
	dir := t.TempDir()
	kept(t, dir)
	authority := expect.File(t, filepath.Join(dir, CertificateName))
	kept(t, dir, "router.example")
	write(t, filepath.Join(dir, CertificateName), authority)
	kept(t, dir, "router.example")
}

func TestNoKeyOnTheNodeVouchesForAnother(t *testing.T) {
	dir := t.TempDir()
	node := kept(t, dir)
	files := expect.Value(filepath.Glob(filepath.Join(dir, "*")))(t)
	var all string
	for _, file := range files {
		all += expect.File(t, file)
	}
	expect.Named(t, "the number of keys", strings.Count(all, "PRIVATE KEY-----")/2, 1)

	authority := expect.Value(readAuthorities(filepath.Join(dir, CertificateName)))(t)
	for _, subject := range [][]byte{node.Leaf.RawSubject, authority.all[0].RawSubject} {
		template := &x509.Certificate{DNSNames: []string{"other.example"}, NotAfter: node.Leaf.NotAfter}
		der := expect.Value(x509.CreateCertificate(rand.Reader, template, &x509.Certificate{RawSubject: subject}, node.Leaf.PublicKey, node.PrivateKey))(t)
		intermediates := x509.NewCertPool()
		intermediates.AddCert(node.Leaf)
		_, err := expect.Value(x509.ParseCertificate(der))(t).Verify(x509.VerifyOptions{Roots: authority.pool, Intermediates: intermediates})
		expect.Error(t, err, "unknown authority")
	}
}

func TestCertificateOfAnEarlierReleaseIsKeptUntilDeleted(t *testing.T) {
	dir := t.TempDir()
	key := expect.Value(createKey(filepath.Join(dir, keyName)))(t)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "mrh-nos"}, NotAfter: time.Now().Add(lifetime),
		DNSNames: append(machineName(), "localhost"), IPAddresses: kept(t, t.TempDir()).Leaf.IPAddresses,
		KeyUsage: x509.KeyUsageDigitalSignature, BasicConstraintsValid: true, IsCA: true,
	}
	earlier := expect.Value(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))(t)
	expect.NoError(t, writeCertificate(filepath.Join(dir, CertificateName), earlier))

	var log strings.Builder
	a := expect.Value(New(Options{StateDir: dir, Logger: hclog.New(&hclog.LoggerOptions{Output: &log})}, nil))(t)
	expect.Equal(t, a.certificate.Load().Leaf.Raw, earlier)
	expect.Contains(t, log.String(), "BoringSSL", "delete it and reload", CertificateName)

	expect.NoError(t, os.Remove(filepath.Join(dir, CertificateName)))
	expect.NoError(t, a.Reload())
	expect.Equal(t, a.certificate.Load().Leaf.IsCA, false)
	expect.NoError(t, verify(t, dir, a.certificate.Load().Leaf))
}

func TestExpiryIsLoggedOnceADay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		dir := t.TempDir()
		a := expect.Value(New(Options{StateDir: dir, Logger: hclog.New(&hclog.LoggerOptions{Output: &log})}, nil))(t)
		time.Sleep(lifetime - 40*24*time.Hour)
		for range 42 * 24 {
			time.Sleep(time.Hour)
			a.WarnOfExpiry()
		}
		expect.Equal(t, strings.Count(log.String(), "[WARN]  the node's certificate expires soon"), 31)
		expect.Equal(t, strings.Count(log.String(), "[ERROR] the node's certificate has expired"), 2)

		expect.Equal(t, time.Until(kept(t, dir).Leaf.NotAfter), lifetime)
	})
}

func TestAReloadKeepsTheGeneratedCertificate(t *testing.T) {
	dir := t.TempDir()
	a := expect.Value(New(Options{StateDir: dir}, nil))(t)
	before := a.certificate.Load().Leaf
	a.hosts = []string{"renamed.example"}
	expect.NoError(t, a.Reload())
	expect.Equal(t, a.certificate.Load().Leaf.Equal(before), true)
	expect.NoError(t, verify(t, dir, before))
}

func TestAHalfWrittenBundleIsRefused(t *testing.T) {
	dir := t.TempDir()
	kept(t, dir)
	served := expect.File(t, filepath.Join(dir, servedName))
	half := write(t, filepath.Join(dir, "half"), served+served[:len(served)/2])
	_, err := ReadCAs(half)
	expect.Error(t, err, half, "cut short")
	_, err = ReadKeyPair(half, filepath.Join(dir, keyName))
	expect.Error(t, err, half, "cut short")
}
