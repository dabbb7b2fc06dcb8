package auth

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/internal/base/atomicfile"
)

// The generated files, in the state directory.
const (
	// CertificateName is what clients trust: the authority that signed the served certificate.
	CertificateName = "gnmi.crt"
	servedName      = "gnmi-server.crt"
	keyName         = "gnmi.key"
)

// AnyHost stands for the addresses that the machine has when a certificate is generated.
const AnyHost = ""

const lifetime = 10 * 365 * 24 * time.Hour

// temporaryCertificate is for a node with nowhere to keep one.
func temporaryCertificate(hosts []string) (tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return tls.Certificate{}, err
	}
	served, _, err := generate(key, withOwnNames(hosts))
	if err != nil {
		return tls.Certificate{}, err
	}
	leaf, err := x509.ParseCertificate(served)
	return tls.Certificate{Certificate: [][]byte{served}, PrivateKey: key, Leaf: leaf}, err
}

// keptCertificate returns the certificate in dir. Since clients keep copies, it generates a new
// one, with the same key, only if that one is gone, is about to expire or lacks a host.
func keptCertificate(dir string, hosts []string, log hclog.Logger) (tls.Certificate, error) {
	hosts = withOwnNames(hosts)
	authorityFile, servedFile, keyFile := filepath.Join(dir, CertificateName), filepath.Join(dir, servedName), filepath.Join(dir, keyName)
	// Earlier releases served the file that clients copy, and those copies accept no other certificate.
	if pair, err := ReadKeyPair(authorityFile, keyFile); err == nil && serves(pair.Leaf, hosts) {
		log.Warn("BoringSSL clients refuse this certificate of an earlier release; for one that they accept, delete it and reload", "file", authorityFile)
		return pair, nil
	}
	if pair, err := ReadKeyPair(servedFile, keyFile); err == nil && serves(pair.Leaf, hosts) && signedBy(pair.Leaf, authorityFile) {
		return pair, nil
	}
	key, err := readOrCreateKey(keyFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	served, authority, err := generate(key, hosts)
	if err != nil {
		return tls.Certificate{}, err
	}
	level := hclog.Warn
	if isMissing(authorityFile) {
		level = hclog.Info // no copy is outdated, or the operator asked for it
	}
	if err := writeCertificate(servedFile, served); err != nil {
		return tls.Certificate{}, err
	}
	if err := writeCertificate(authorityFile, authority); err != nil {
		return tls.Certificate{}, err
	}
	log.Log(level, "generated a certificate; clients need a copy", "file", authorityFile)
	return ReadKeyPair(servedFile, keyFile)
}

func isMissing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func withOwnNames(hosts []string) []string {
	return slices.Concat([]string{"localhost", "127.0.0.1", "::1"}, machineName(), hosts)
}

// serves reports whether the certificate can be kept. It ignores AnyHost: the machine's
// addresses change, and a new certificate would invalidate the clients' copies.
func serves(c *x509.Certificate, hosts []string) bool {
	return time.Until(c.NotAfter) > warnAhead &&
		!slices.ContainsFunc(hosts, func(host string) bool { return host != AnyHost && c.VerifyHostname(host) != nil })
}

func signedBy(c *x509.Certificate, authorityFile string) bool {
	cas, err := readAuthorities(authorityFile)
	return err == nil && c.CheckSignatureFrom(cas.all[0]) == nil
}

func writeCertificate(path string, der []byte) error {
	return atomicfile.Write(path, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
}

func readOrCreateKey(path string) (*ecdsa.PrivateKey, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return createKey(path)
	} else if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(data); block != nil {
		if key, err := x509.ParseECPrivateKey(block.Bytes); err == nil {
			return key, nil
		}
	}
	return nil, fmt.Errorf("%s is damaged; move it away to get a new key", path)
}

func createKey(path string) (*ecdsa.PrivateKey, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalECPrivateKey(key)
	if err != nil {
		return nil, err
	}
	if err := atomicfile.MkdirAll(filepath.Dir(path)); err != nil {
		return nil, err
	}
	return key, atomicfile.Write(path, pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: der}))
}

// generate returns a certificate for the key, and the authority that signed it. gnmic and BoringSSL
// trust only an authority that may sign certificates. This one's key is discarded here, so a client
// that trusts it trusts only this node.
func generate(key *ecdsa.PrivateKey, hosts []string) (served, authority []byte, err error) {
	authorityKey, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	name := "mrh-nos " + rand.Text()
	from, until := time.Now().Add(-24*time.Hour), time.Now().Add(lifetime) // a client's clock may be behind
	issuer := &x509.Certificate{
		Subject: pkix.Name{CommonName: name + " authority"}, NotBefore: from, NotAfter: until,
		KeyUsage: x509.KeyUsageCertSign, BasicConstraintsValid: true, IsCA: true, MaxPathLenZero: true,
	}
	if authority, err = x509.CreateCertificate(rand.Reader, issuer, issuer, authorityKey.Public(), authorityKey); err != nil {
		return nil, nil, err
	}
	// Parse the authority's certificate to get its key identifier. Strict verifiers expect the served
	// certificate to repeat that.
	if issuer, err = x509.ParseCertificate(authority); err != nil {
		return nil, nil, err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotBefore: from, NotAfter: until,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}, BasicConstraintsValid: true,
	}
	if slices.Contains(hosts, AnyHost) {
		hosts = slices.Concat(hosts, machineAddresses())
	}
	for _, host := range slices.Compact(slices.Sorted(slices.Values(hosts))) {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else if host != AnyHost {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	served, err = x509.CreateCertificate(rand.Reader, template, issuer, key.Public(), authorityKey)
	return served, authority, err
}

// machineName returns the host name, if a certificate can hold it.
func machineName() []string {
	name, err := os.Hostname()
	if err != nil || name == "" || strings.ContainsFunc(name, func(r rune) bool { return r > unicode.MaxASCII }) {
		return nil
	}
	return []string{name}
}

func machineAddresses() (hosts []string) {
	addresses, _ := net.InterfaceAddrs() // the host name will do without them
	for _, a := range addresses {
		if network, ok := a.(*net.IPNet); ok && network.IP.IsGlobalUnicast() {
			hosts = append(hosts, network.IP.String())
		}
	}
	return hosts
}
