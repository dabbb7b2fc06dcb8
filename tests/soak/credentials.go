//go:build linux

package main

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"path/filepath"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/atomicfile"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
)

const user = "collector"

// credentialFiles are the authority, the certificate and the users that all nodes share.
type credentialFiles struct {
	dir, password string
	authority     *tls.Certificate
}

func newCredentialFiles(dir string) (*credentialFiles, error) {
	c := &credentialFiles{dir: dir, password: rand.Text()}
	hash, err := auth.HashPassword(c.password)
	if err != nil {
		return nil, err
	}
	if c.authority, err = c.issue("authority"); err != nil {
		return nil, err
	}
	_, userErr := auth.SetUser(filepath.Join(dir, "users"), user, auth.ReadOnly, hash)
	_, err = c.renewNodeCertificate()
	return c, errors.Join(userErr, err, c.save("ca.pem", c.authority))
}

// issue returns a new certificate. The first is the authority, which signs the others.
func (c *credentialFiles) issue(name string) (*tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, NotAfter: time.Now().AddDate(1, 0, 0),
		IsCA: c.authority == nil, BasicConstraintsValid: true,
	}
	issuer := cmp.Or(c.authority, &tls.Certificate{Leaf: template, PrivateKey: key})
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}

// save writes a certificate and its key to one file.
func (c *credentialFiles) save(name string, pair *tls.Certificate) error {
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	if err != nil {
		return err
	}
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Leaf.Raw}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	return atomicfile.Write(filepath.Join(c.dir, name), text)
}

func (c *credentialFiles) renewNodeCertificate() (expiry time.Time, err error) {
	pair, err := c.issue("node")
	if err != nil {
		return time.Time{}, err
	}
	return pair.Leaf.NotAfter, c.save("node.pem", pair)
}

// newClient returns TLS with a certificate that no node has seen.
func (c *credentialFiles) newClient() (*tls.Config, error) {
	pair, err := c.issue(user)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	roots.AddCert(c.authority.Leaf)
	return &tls.Config{ServerName: "node", RootCAs: roots, Certificates: []tls.Certificate{*pair}}, nil
}
