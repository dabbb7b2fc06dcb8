package session

import (
	"bytes"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"math/big"
	"net"
	"regexp"
	"slices"
	"time"
	"unicode"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
)

const (
	minKeyLen  = 16
	maxKeys    = 8
	maxKeyFile = 64 << 10
	keyRemedy  = "make one with: head -c 32 /dev/urandom | base64"
)

var comment = regexp.MustCompile(`(^|\s)#.*`)

// What is wrong with a neighbor's keys.
var (
	errOtherKey   = errors.New("has another key")
	errNoKey      = errors.New("has no key")
	errOnlyItsKey = errors.New("has a key, and this node has none")
)

// A key is what is derived from one secret. Every node with that secret derives the same.
type key struct {
	id          uint64
	public      ed25519.PublicKey
	certificate tls.Certificate
	forPeers    [sha256.Size]byte
}

// protocol names the key in TLS's list of application protocols, so that the server can choose one that both have.
func (k key) protocol() string { return fmt.Sprintf("mrh-session-%016x", k.id) }

// A keyring is empty on a node without a key file.
type keyring []key

func readKeys(path string) (ring keyring, err error) {
	data, err := textfile.Read(path, maxKeyFile)
	if err != nil {
		return nil, fmt.Errorf("read the key file: %w", err)
	}
	secrets, err := parseKeys(data)
	if err != nil {
		return nil, fmt.Errorf("key file %s: %w", path, err)
	}
	for _, secret := range secrets {
		k, err := deriveKey(secret)
		if err != nil {
			return nil, fmt.Errorf("key file %s: %w", path, err)
		}
		ring = append(ring, k)
	}
	return ring, nil
}

// parseKeys returns each line of a text file, or the whole of any other file.
func parseKeys(data []byte) (secrets [][]byte, err error) {
	text, err := textfile.Decode(data)
	if err != nil || bytes.ContainsFunc(text, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }) {
		if len(data) < minKeyLen {
			return nil, fmt.Errorf("the key has fewer than %d bytes; %s", minKeyLen, keyRemedy)
		}
		return [][]byte{data}, nil
	}
	for i, line := range bytes.Split(text, []byte("\n")) {
		if line = bytes.TrimSpace(comment.ReplaceAll(bytes.TrimSpace(line), nil)); len(line) == 0 {
			continue
		}
		if len(line) < minKeyLen {
			return nil, fmt.Errorf("the key on line %d has fewer than %d bytes; %s", i+1, minKeyLen, keyRemedy)
		}
		secrets = append(secrets, line)
	}
	switch {
	case len(secrets) == 0:
		return nil, errors.New("it holds no key; " + keyRemedy)
	case len(secrets) > maxKeys:
		return nil, fmt.Errorf("it holds %d keys; remove old ones, so that at most %d are left", len(secrets), maxKeys)
	}
	return secrets, nil
}

func deriveKey(secret []byte) (key, error) {
	seed, err := hkdf.Key(sha256.New, secret, nil, "mrh-nos session certificate v1", ed25519.SeedSize)
	if err != nil {
		return key{}, err
	}
	forPeers, err := hkdf.Key(sha256.New, secret, nil, "mrh-nos peer messages v1", sha256.Size)
	if err != nil {
		return key{}, err
	}
	private := ed25519.NewKeyFromSeed(seed)
	public := private.Public().(ed25519.PublicKey)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotBefore: time.Unix(0, 0), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)}
	der, err := x509.CreateCertificate(nil, template, template, public, private)
	hash := sha256.Sum256(public)
	return key{binary.BigEndian.Uint64(hash[:]), public, tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}, [sha256.Size]byte(forPeers)}, err
}

func (r keyring) has(id uint64) bool {
	return slices.ContainsFunc(r, func(k key) bool { return k.id == id })
}

// mismatch says why there can be no session with a node that has these keys, or returns nil.
func (r keyring) mismatch(ids []uint64) error {
	switch {
	case len(r) == 0 && len(ids) == 0, slices.ContainsFunc(ids, r.has):
		return nil
	case len(r) == 0:
		return errOnlyItsKey
	case len(ids) == 0:
		return errNoKey
	}
	return errOtherKey
}

// secure runs the TLS handshake, if there are keys, and returns the ID of the one that both ends have proved.
func (r keyring) secure(raw net.Conn, side func(net.Conn, *tls.Config) *tls.Conn) (net.Conn, uint64, error) {
	if len(r) == 0 {
		return raw, 0, nil
	}
	var chosen key
	choose := func(protocols ...string) (*tls.Certificate, error) {
		i := slices.IndexFunc(r, func(k key) bool { return slices.Contains(protocols, k.protocol()) })
		if i < 0 {
			return nil, errOtherKey
		}
		chosen = r[i]
		return &chosen.certificate, nil
	}
	config := &tls.Config{
		MinVersion:             tls.VersionTLS13,
		SessionTicketsDisabled: true,
		ClientAuth:             tls.RequireAnyClientCert,
		GetCertificate:         func(h *tls.ClientHelloInfo) (*tls.Certificate, error) { return choose(h.SupportedProtos...) },
		GetClientCertificate:   func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &chosen.certificate, nil },
		// The public key is pinned instead, so that no name, chain or clock matters.
		InsecureSkipVerify: true,
		VerifyConnection: func(s tls.ConnectionState) error {
			if _, err := choose(s.NegotiatedProtocol); err != nil || len(s.PeerCertificates) == 0 || !chosen.public.Equal(s.PeerCertificates[0].PublicKey) {
				return errOtherKey
			}
			return nil
		},
	}
	for _, k := range r {
		config.NextProtos = append(config.NextProtos, k.protocol())
	}
	secured := side(raw, config)
	err := secured.Handshake()
	if _, notTLS := errors.AsType[tls.RecordHeaderError](err); notTLS {
		err = errNoKey
	} else if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" {
		err = errOtherKey
	}
	return secured, chosen.id, err
}
