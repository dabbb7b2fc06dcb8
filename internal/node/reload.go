//go:build linux

package node

import (
	"context"
	"os"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

const expiryCheckInterval = time.Minute

// followCertificates reloads the security files on each signal, and warns of certificates that expire.
func (b *backend) followCertificates(ctx context.Context, reloads <-chan os.Signal) {
	ticker := time.NewTicker(expiryCheckInterval)
	defer ticker.Stop()
	for {
		if b.security != nil {
			b.security.WarnOfExpiry()
		}
		select {
		case <-reloads:
			b.reload()
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

func (b *backend) reload() {
	if !b.neighbors.sessions.HasKey() {
		if b.security == nil {
			b.log.Info("nothing to reload: only TCP listeners have certificates and users")
		}
	} else if err := b.neighbors.sessions.Reload(); err != nil {
		b.log.Error("cannot reload the key file; its last good keys stay in use", "error", hclog.Quote(err.Error()))
	} else {
		b.log.Info("reloaded the key file")
	}
	if b.security == nil {
		return
	}
	err := b.security.Reload()
	b.server.Changed(yangconv.Path("node", "state", "certificate-expiry"))
	if err != nil {
		b.log.Error("cannot reload some files; their last good content stays in use", "error", hclog.Quote(err.Error()))
		return
	}
	b.log.Info("reloaded certificates and users", "certificate-expiry", b.security.Expiry().UTC().Format(time.RFC3339))
}
