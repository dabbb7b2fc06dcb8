//go:build linux

package links

import (
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
)

func TestACrashIsBelievedBeforeBFDHasNoticed(t *testing.T) {
	var h health
	start, e := time.Now(), evidence{bfd: bfd.Report{Status: bfd.Status{State: bfd.Up}}, Neighbor: Neighbor{Session: session.Down}}
	expect.Named(t, "a silent process", h.weigh(e, start), "")
	e.Crashed = true
	expect.Contains(t, h.weigh(e, start), "has stopped")
	expect.Named(t, "replaced by a release without sessions", h.weigh(e, start.Add(sessionPatience)), "")
}
