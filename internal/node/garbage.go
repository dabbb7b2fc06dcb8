//go:build linux

package node

import (
	"context"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// returnMemory gives garbage back to the system once a burst of work is over, until ctx ends. By itself,
// the runtime would let the heap stay at twice what is in use.
func returnMemory(ctx context.Context, lowMemory bool) {
	const quietSecond, smallBurst = 256 << 10, 1 << 20 // bytes allocated
	samples := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
	var returnedAt, previous uint64
	for ticks := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		metrics.Read(samples)
		// A burst as large as the heap has paid for a collection already, so these two are affordable.
		allocated, burst := samples[0].Value.Uint64(), samples[1].Value.Uint64()
		if lowMemory {
			burst = smallBurst
		}
		if allocated-returnedAt > burst && allocated-previous < quietSecond {
			returnedAt = allocated
			runtime.GC() // buffer pools let go only at the second collection
			debug.FreeOSMemory()
		}
		previous = allocated
	}
}
