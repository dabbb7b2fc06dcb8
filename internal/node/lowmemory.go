//go:build linux

package node

import (
	"context"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync/atomic"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
)

// With Options.LowMemory a node forwards the same packets in less memory, and starts sooner. Its
// datapath is small, its bundled plugins share a process, it gives freed memory back, and it
// loads only the kernel forwarders that it uses.

func (o Options) datapathSize() netdev.Size {
	if o.LowMemory {
		return netdev.SmallSize
	}
	return netdev.FullSize
}

// unusedSchemes are those whose kernel forwarders wait for a packet. Verifying them is a quarter of a node's start.
type unusedSchemes struct {
	waits bool
	// onUse is called with each scheme's first packet.
	onUse func()
	used  [256]atomic.Bool // by routing type
}

func (u *unusedSchemes) has(s *compile.Scheme) bool { return u.waits && !u.used[s.RoutingType].Load() }

type decideFunc = func(context.Context, [][]byte) ([]fib.Decision, fib.Drop)

// noting returns a decide that also has the scheme's kernel forwarder loaded, if that is waiting.
func (u *unusedSchemes) noting(s *compile.Scheme, decide decideFunc) decideFunc {
	if !u.has(s) {
		return decide
	}
	return func(ctx context.Context, headers [][]byte) ([]fib.Decision, fib.Drop) {
		if !u.used[s.RoutingType].Swap(true) {
			u.onUse()
		}
		return decide(ctx, headers)
	}
}

// returnMemory gives garbage back to the system once a burst of work is over, until ctx ends. By itself,
// the runtime would let the heap stay at twice what is in use.
func returnMemory(ctx context.Context) {
	const burst, quietSecond = 1 << 20, 256 << 10 // bytes allocated
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	var returnedAt, previous uint64
	for ticks := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		metrics.Read(sample)
		allocated := sample[0].Value.Uint64()
		if allocated-returnedAt > burst && allocated-previous < quietSecond {
			returnedAt = allocated
			runtime.GC() // buffer pools let go only at the second collection
			debug.FreeOSMemory()
		}
		previous = allocated
	}
}
