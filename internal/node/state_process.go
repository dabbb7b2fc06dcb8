//go:build linux

package node

import (
	"math"
	"runtime"
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/version"
)

var bootTime = time.Now()

// processState adds what describes the process, and not its forwarding.
func (b *backend) processState(state *gen.Mrh_Mrh_Node_State) {
	state.BootTime = new(uint64(bootTime.UnixNano()))
	state.Goroutines = new(uint32(runtime.NumGoroutine()))
	state.DroppedLogLines = new(b.droppedLogLines())
	if commit := version.Commit(); commit != "" {
		state.Commit = &commit
	}
	if b.security != nil {
		// A certificate that never expires names the year 9999, which is beyond the leaf's range.
		const last = math.MaxInt64 / int64(time.Second)
		state.CertificateExpiry = new(uint64(min(b.security.Expiry().Unix(), last) * int64(time.Second)))
	}
}
