package auth

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
)

const maxPEMFile = 4 << 20

// authorities are the certificates of a PEM file.
type authorities struct {
	pool *x509.CertPool
	all  []*x509.Certificate
}

// ReadCAs reads a PEM file of certificates to trust.
func ReadCAs(path string) (*x509.CertPool, error) {
	cas, err := readAuthorities(path)
	if err != nil {
		return nil, err
	}
	return cas.pool, nil
}

func readAuthorities(path string) (*authorities, error) {
	data, err := readPEM(path)
	if err != nil {
		return nil, err
	}
	cas := &authorities{pool: x509.NewCertPool()}
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		// As in other programs, a bundle may hold keys, and certificates of kinds that are not supported.
		if c, err := x509.ParseCertificate(block.Bytes); err == nil {
			cas.pool.AddCert(c)
			cas.all = append(cas.all, c)
		}
	}
	if cas.all == nil {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return cas, nil
}

// ReadKeyPair reads a certificate and its key from PEM files.
func ReadKeyPair(certFile, keyFile string) (tls.Certificate, error) {
	if certFile == "" || keyFile == "" {
		return tls.Certificate{}, errors.New("a certificate and its key must be given together")
	}
	chain, err := readPEM(certFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := readPEM(keyFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return pair, fmt.Errorf("certificate %s with key %s: %w", certFile, keyFile, err)
	}
	return pair, nil
}

// readPEM refuses a file that ends inside a block. Parsers skip such a block, so a
// half-written file would silently lose an authority or an intermediate certificate.
func readPEM(path string) ([]byte, error) {
	data, err := textfile.Read(path, maxPEMFile)
	if err != nil {
		return nil, err
	}
	if last := bytes.LastIndex(data, []byte("-----BEGIN")); last >= 0 {
		if block, _ := pem.Decode(data[last:]); block == nil {
			return nil, fmt.Errorf("the last PEM block of %s is cut short or damaged", path)
		}
	}
	return data, nil
}
