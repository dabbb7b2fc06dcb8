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
func (n *node) followCertificates(ctx context.Context, reloads <-chan os.Signal) {
	ticker := time.NewTicker(expiryCheckInterval)
	defer ticker.Stop()
	for {
		if n.security != nil {
			n.security.WarnOfExpiry()
		}
		select {
		case <-reloads:
			n.reload()
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

func (n *node) reload() {
	if n.security == nil {
		n.log.Info("nothing to reload: only TCP listeners have certificates and users")
		return
	}
	err := n.security.Reload()
	n.server.Changed(yangconv.Path("node", "state", "certificate-expiry"))
	if err != nil {
		n.log.Error("cannot reload some files; their last good content stays in use", "error", hclog.Quote(err.Error()))
		return
	}
	n.log.Info("reloaded certificates and users", "certificate-expiry", n.security.Expiry().UTC().Format(time.RFC3339))
}
