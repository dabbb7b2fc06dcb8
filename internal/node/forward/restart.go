//go:build linux

package forward

import (
	"time"

	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// postponedHooks reserves devices, and attaches to none.
type postponedHooks struct{ attacher }

func (postponedHooks) attach([]Interface, netdev.Claim, bool) (map[string]error, error) {
	return nil, nil
}

// PostponeAttaching makes Install leave the devices to an earlier node's datapath.
func (e *Engine) PostponeAttaching() {
	e.hooks = postponedHooks{e.hooks}
}

// ResumeAttaching ends PostponeAttaching. The next Install takes the devices.
func (e *Engine) ResumeAttaching() {
	if postponed, ok := e.hooks.(postponedHooks); ok {
		e.hooks = postponed.attacher
	}
}

// Leave frees the Engine like Close, but leaves a kept datapath forwarding as it is.
func (e *Engine) Leave() {
	e.hooks.leave()
	e.free()
}

// startHeartbeat also restores the kernel's LAN state after the process has been stalled.
func (e *Engine) startHeartbeat(keepFor time.Duration) {
	var lansChanged <-chan struct{}
	lansChanged, e.stopHeartbeat = e.kernel.StartHeartbeat(keepFor)
	e.workers.Go(func() {
		for {
			select {
			case <-e.ctx.Done():
				return
			case <-lansChanged:
			}
			e.log.Warn("the node was stalled, and its datapath gave way to another router on a LAN")
			e.mu.RLock()
			interfaces := e.view.interfaces
			e.mu.RUnlock()
			for _, in := range interfaces {
				if in.LAN != nil {
					in.LAN.Restore()
				}
			}
		}
	})
}

// StopHeartbeat has a kept datapath handle the hellos of its LANs from now on.
func (e *Engine) StopHeartbeat() {
	if e.stopHeartbeat != nil {
		e.stopHeartbeat()
	}
}
