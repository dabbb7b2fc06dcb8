package netdev

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A LAN peer waits 0.7 s for a hello. That must cover three delays: up to 0.2 s since this node's last hello,
// awayAfter, and up to 0.2 s until the peer's next hello, which the datapath then answers.
const heartbeatInterval, awayAfter = 50 * time.Millisecond, 150 * time.Millisecond

// StartHeartbeat tells the datapath that this process lives, until stop is called or the Kernel
// is closed. Without the heartbeat the datapath handles LAN hellos itself, and after limit it
// leaves all frames alone. If the heartbeat was only late, the datapath may have undone SetLAN
// and SetLANFlow meanwhile, and lansChanged then yields.
func (k *Kernel) StartHeartbeat(limit time.Duration) (lansChanged <-chan struct{}, stop func()) {
	ctx, stop := context.WithCancel(context.Background())
	changed := make(chan struct{}, 1)
	k.workers.Go(func() {
		ticker := time.NewTicker(heartbeatInterval)
		defer ticker.Stop()
		defer atomic.StoreUint64(&k.shared.AwayAfter, 0)
		for seen := uint32(0); ; {
			var now unix.Timespec
			_ = unix.ClockGettime(unix.CLOCK_MONOTONIC_COARSE, &now) // every kernel has this clock
			atomic.StoreUint64(&k.shared.AwayAfter, uint64(now.Nano()+int64(awayAfter)))
			atomic.StoreUint64(&k.shared.Deadline, uint64(now.Nano()+int64(limit)))
			if changes := atomic.LoadUint32(&k.shared.LanChanges); changes != seen && len(changed) == 0 {
				seen = changes
				changed <- struct{}{}
			}
			select {
			case <-ticker.C:
			case <-ctx.Done():
				return
			case <-k.done:
				return
			}
		}
	})
	return changed, stop
}
