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

// An installedScheme is a scheme as the datapath has it. Scheme is nil if it has no routing type.
type installedScheme struct {
	*forward.Scheme
	from      *compile.Scheme
	forwarder *compile.Forwarder
	// whyNotInKernel is why it has no kernel forwarder.
	whyNotInKernel string
}

// arrange returns the schemes to install, each with the function by which the datapath asks its plugin. It keeps
// the schemes that have not changed, and with them their caches.
func (s *schemes) arrange(r *running, mayDiffer bool) map[string]installedScheme {
	if !s.stale && !mayDiffer {
		return r.schemes
	}
	s.stale = false
	all := map[string]installedScheme{}
	for _, scheme := range r.compiled.Schemes {
		name := scheme.Entry.Name
		is, was := installedScheme{from: scheme, forwarder: s.loaded[name]}, r.schemes[name]
		var kernel *netdev.Forwarder
		if kernel, is.whyNotInKernel = s.kernelForwarder(scheme, is.forwarder); kernel != nil && !s.engine.IsLinked(kernel) {
			kernel, is.whyNotInKernel, s.unlinked = nil, "it is being loaded", true
		}
		switch {
		case scheme.RoutingType == 0:
		case was.from == scheme && was.forwarder == is.forwarder && sameKernel(was.Kernel, kernel):
			is.Scheme = was.Scheme
		default:
			is.Scheme = &forward.Scheme{RoutingType: scheme.RoutingType, Kernel: kernel}
			if !scheme.Entry.Disabled {
				d := &decider{is.forwarder, scheme.RoutingType, s.log.With("scheme", name), rate.NewLimiter(rate.Every(10*time.Second), 1)}
				is.Decide = s.unused.noting(scheme, d.decide)
			}
		}
		all[name] = is
	}
	return all
}

func sameKernel(a, b *netdev.Forwarder) bool {
	return a == b || a != nil && b != nil && bytes.Equal(a.Program, b.Program) && bytes.Equal(a.Tables, b.Tables)
}

// kernelForwarder returns a scheme's kernel forwarder, or says why there is none to load. f is nil if the scheme
// does not run.
func (s *schemes) kernelForwarder(scheme *compile.Scheme, f *compile.Forwarder) (_ *netdev.Forwarder, whyNot string) {
	var kernel *sdk.Kernel
	if f != nil {
		kernel = f.Kernel()
	}
	switch policy := scheme.Entry.KernelForwarder; {
	case policy == config.KernelOff:
		return nil, "kernel-forwarder is off"
	case kernel == nil:
		return nil, "the plugin does not run"
	case len(kernel.Program) == 0:
		return nil, "the plugin has no kernel forwarder"
	case policy != config.KernelAllowed && !scheme.Plugin.Bundled():
		return nil, "the plugin is not bundled: set kernel-forwarder to allowed if you trust its eBPF"
	case s.unused.has(scheme):
		return nil, "with --low-memory, it waits for the scheme's first packet"
	}
	return &netdev.Forwarder{Kernel: *kernel, RoutingType: scheme.RoutingType, Node: f.Tables, Info: scheme.Plugin.Info()}, ""
}

// kernelForwarders may be called from any goroutine.
func (s *schemes) kernelForwarders(of []*compile.Forwarder) (all []*netdev.Forwarder) {
	for _, f := range of {
		if kernel, _ := s.kernelForwarder(f.Scheme, f); kernel != nil {
			all = append(all, kernel)
		}
	}
	return all
}

type decider struct {
	*compile.Forwarder
	routingType uint8
	log         hclog.Logger
	logLimit    *rate.Limiter
}

func (d *decider) decide(ctx context.Context, headers [][]byte) ([]fib.Decision, fib.Drop) {
	if d.Forwarder == nil {
		return nil, fib.DropPluginUnavailable
	}
	answers, err := d.Forward(ctx, headers)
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
	decision, err := d.Tables.CheckDecision(a.Decision, d.routingType)
	if err = cmp.Or(a.Err, err); err != nil {
		return fib.Decision{Drop: fib.DropBadPluginAnswer}, err
	}
	return decision, nil
}
