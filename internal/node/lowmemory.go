//go:build linux

package node

import (
	"context"
	"sync/atomic"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
)

// With Options.LowMemory a node forwards the same packets in less memory, and starts sooner. Its
// datapath is small, its bundled plugins share a process, it gives freed memory back sooner, and it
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

// noting wraps decide so that the scheme's first packet starts the loading of its kernel forwarder.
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
