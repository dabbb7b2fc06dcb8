package auth

import (
	"crypto/sha256"
	"crypto/x509"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
)

const (
	warnAhead = 30 * 24 * time.Hour
	warnEvery = 24 * time.Hour
	// maxWarnings bounds the certificates that are warned of in one warnEvery.
	maxWarnings = 1024
)

// Expiry returns when the certificate that new connections get expires, or one in its chain.
func (a *Authenticator) Expiry() time.Time { return a.ownFirstToExpire().NotAfter }

func (a *Authenticator) ownFirstToExpire() *x509.Certificate {
	pair := a.certificate.Load()
	chain := []*x509.Certificate{pair.Leaf}
	for _, der := range pair.Certificate[1:] {
		if c, err := x509.ParseCertificate(der); err == nil {
			chain = append(chain, c)
		}
	}
	return firstToExpire(chain)
}

func firstToExpire(chain []*x509.Certificate) *x509.Certificate {
	return slices.MinFunc(chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
}

// WarnOfExpiry logs the node's certificate and the client authorities if they expire within
// 30 days. However often it is called, it names each once a day, and again when it expires.
func (a *Authenticator) WarnOfExpiry() {
	a.warnings.check("the node's certificate", a.ownFirstToExpire())
	if cas := a.clientCAs.Load(); cas != nil {
		for _, c := range cas.all {
			a.warnings.check("a client authority", c)
		}
	}
}

type expiryWarnings struct {
	log hclog.Logger

	mu   sync.Mutex
	last map[warning]time.Time
}

type warning struct {
	certificate [sha256.Size]byte
	problem     string
}

func (w *expiryWarnings) check(what string, c *x509.Certificate) {
	level, problem := hclog.Warn, "expires soon"
	switch now := time.Now(); {
	case now.After(c.NotAfter):
		level, problem = hclog.Error, "has expired"
	case now.Before(c.NotBefore):
		problem = "is not valid yet"
	case c.NotAfter.Sub(now) > warnAhead:
		return
	}
	if w.isDue(warning{sha256.Sum256(c.Raw), problem}) {
		w.log.Log(level, what+" "+problem, "subject", hclog.Quote(c.Subject.String()), "from", utc(c.NotBefore), "until", utc(c.NotAfter))
	}
}

func (w *expiryWarnings) isDue(key warning) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	maps.DeleteFunc(w.last, func(_ warning, at time.Time) bool { return time.Since(at) >= warnEvery })
	if _, warned := w.last[key]; warned || len(w.last) >= maxWarnings {
		return false
	}
	w.last[key] = time.Now()
	return true
}

func utc(t time.Time) string { return t.UTC().Format(time.RFC3339) }
