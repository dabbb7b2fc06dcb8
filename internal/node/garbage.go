//go:build linux

package node

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// garbage follows how many bytes the node has allocated.
type garbage struct {
	lowMemory            bool
	returnedAt, previous uint64
}

// returnAfterBurst gives garbage back to the system once a burst of work is over. By itself, the runtime
// would let the heap stay at twice what is in use. Call it once a second.
func (g *garbage) returnAfterBurst() {
	const quietSecond, smallBurst = 256 << 10, 1 << 20
	samples := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
	metrics.Read(samples)
	// A burst counts once it has allocated as much as the live heap. It has then caused a collection already, so
	// two more add little.
	allocated, burst := samples[0].Value.Uint64(), samples[1].Value.Uint64()
	if g.lowMemory {
		burst = smallBurst
	}
	if allocated-g.returnedAt > burst && allocated-g.previous < quietSecond {
		g.returnedAt = allocated
		go func() {
			runtime.GC() // buffer pools let go only at the second collection
			debug.FreeOSMemory()
		}()
	}
	g.previous = allocated
}
