//go:build linux

package node

import (
	"context"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// While a link has traffic, the node asks for a carrier that the kernel may be slow to announce.
const carrierInterval, idleCarrierInterval = 5 * time.Millisecond, 250 * time.Millisecond

// pollCarriers runs until ctx ends.
func (n *node) pollCarriers(ctx context.Context) {
	var (
		sent   = map[fib.Port]netdev.Traffic{}
		busy   []netdev.Device
		listed time.Time
	)
	for interval := idleCarrierInterval; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(interval):
		}
		if time.Since(listed) >= idleCarrierInterval {
			table := n.now.Load().adjacencies
			busy, listed = nil, time.Now()
			for port, a := range table.ports {
				if d := table.devices[a.device]; d.Up && d.SlowCarrier != 0 {
					if now, _ := n.engine.Sent(port); now != sent[port] {
						sent[port], busy = now, append(busy, d)
					}
				}
			}
		}
		busy = slices.DeleteFunc(busy, func(d netdev.Device) bool {
			lost := n.stack.HasLostCarrier(d.SlowCarrier)
			if lost {
				n.repairDevice(d.Index)
				signal(n.sessionChanges)
			}
			return lost
		})
		if interval = idleCarrierInterval; len(busy) > 0 {
			interval = carrierInterval
		}
	}
}
