//go:build linux

package links

import (
	"context"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// The kernel may be slow to announce a lost carrier, so the node polls for it, every carrierInterval while a
// link has traffic.
const carrierInterval, idleCarrierInterval = 5 * time.Millisecond, 250 * time.Millisecond

// PollCarriers runs until ctx ends. It calls lost after it has repaired the links of a device.
func (m *Manager) PollCarriers(ctx context.Context, lost func()) {
	var (
		sent   = map[fib.Port]netdev.Traffic{}
		busy   []Link
		listed time.Time
	)
	for interval := idleCarrierInterval; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(interval):
		}
		if time.Since(listed) >= idleCarrierInterval {
			m.mu.Lock()
			table := m.table
			m.mu.Unlock()
			busy, listed = nil, time.Now()
			for port, l := range table.Ports {
				if l.slowCarrier == 0 {
					continue
				}
				if now, _ := m.Datapath.Sent(port); now != sent[port] { // after an error there is nothing to poll for
					sent[port], busy = now, append(busy, l)
				}
			}
		}
		busy = slices.DeleteFunc(busy, func(l Link) bool {
			down := m.Stack.HasLostCarrier(l.slowCarrier)
			if down {
				m.DeviceDown(l.Ifindex)
				lost()
			}
			return down
		})
		if interval = idleCarrierInterval; len(busy) > 0 {
			interval = carrierInterval
		}
	}
}
