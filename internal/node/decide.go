//go:build linux

package node

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// forwardingSchemes lets the forwarding core ask the plugins. It keeps those of old that
// have not changed, and with them their caches.
func (n *node) forwardingSchemes(c *compile.Result, old map[*compile.Scheme]*forward.Scheme) map[*compile.Scheme]*forward.Scheme {
	schemes := map[*compile.Scheme]*forward.Scheme{}
	for _, s := range c.Schemes {
		if s.RoutingType == 0 {
			continue
		}
		kernel, _ := n.kernelForwarder(s)
		if was := old[s]; was != nil && (was.Kernel != nil) == (kernel != nil) && (kernel == nil || sameKernel(was.Kernel.Kernel, *kernel)) {
			schemes[s] = was
			continue
		}
		schemes[s] = &forward.Scheme{RoutingType: s.RoutingType}
		if !s.Entry.Disabled {
			d := &decider{s, n.log.With("scheme", s.Entry.Name), rate.NewLimiter(rate.Every(10*time.Second), 1)}
			schemes[s].Decide = n.notingUse(s, d.decide)
		}
		if kernel != nil {
			schemes[s].Kernel = &netdev.Forwarder{Kernel: *kernel, RoutingType: s.RoutingType, Node: s.Tables, Info: s.Plugin.Info()}
		}
	}
	return schemes
}

func sameKernel(a, b sdk.Kernel) bool {
	return bytes.Equal(a.Program, b.Program) && bytes.Equal(a.Tables, b.Tables)
}

// kernelForwarder returns a scheme's, or says why it has none to load.
func (n *node) kernelForwarder(s *compile.Scheme) (kernel *sdk.Kernel, whyNot string) {
	if s.Forwarder != nil {
		kernel = s.Forwarder.Kernel()
	}
	switch policy := s.Entry.KernelForwarder; {
	case policy == config.KernelOff:
		return nil, "kernel-forwarder is off"
	case kernel == nil:
		return nil, "the plugin does not run"
	case len(kernel.Program) == 0:
		return nil, "the plugin has no kernel forwarder"
	case policy != config.KernelAllowed && !s.Plugin.Bundled():
		return nil, "the plugin is not bundled: set kernel-forwarder to allowed if you trust its eBPF"
	case n.unused.has(s):
		return nil, "with --low-memory, it waits for the scheme's first packet"
	}
	return kernel, ""
}

type decider struct {
	*compile.Scheme
	log      hclog.Logger
	logLimit *rate.Limiter
}

func (d *decider) decide(ctx context.Context, headers [][]byte) ([]fib.Decision, fib.Drop) {
	if d.Forwarder == nil {
		return nil, fib.DropPluginUnavailable
	}
	answers, err := d.Forwarder.Forward(ctx, headers)
	if err != nil {
		if ctx.Err() == nil && d.logLimit.Allow() {
			d.log.Warn("dropping packets with new headers", "error", err)
		}
		if errors.Is(err, pluginhost.ErrBadAnswer) {
			return nil, fib.DropBadPluginAnswer
		}
		return nil, fib.DropPluginUnavailable
	}
	decisions := make([]fib.Decision, len(answers))
	for i, a := range answers {
		decisions[i], err = d.check(a)
		if err != nil && d.logLimit.Allow() {
			d.log.Warn("dropping a packet", "reason", decisions[i].Drop, "cause", err, "header", hclog.Fmt("%x", headers[i]))
		}
	}
	return decisions, fib.NoDrop
}

// check returns the decision to cache and, if that is a refusal, its cause.
func (d *decider) check(a pluginhost.Answer) (fib.Decision, error) {
	if a.Err != nil && !errors.Is(a.Err, pluginhost.ErrBadAnswer) {
		return fib.Decision{Drop: fib.DropMalformedHeader}, a.Err
	}
	decision, err := d.Tables.CheckDecision(a.Decision, d.RoutingType)
	if err = cmp.Or(a.Err, err); err != nil {
		return fib.Decision{Drop: fib.DropBadPluginAnswer}, err
	}
	return decision, nil
}
