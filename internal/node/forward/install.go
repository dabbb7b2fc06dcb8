//go:build linux

package forward

import (
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// Install makes the Engine forward by s. When it returns, no packet is forwarded by an earlier
// state. It returns why it could not attach to some interfaces, and what else the system refused.
// The rest is in effect, and the next Install tries those parts again.
func (e *Engine) Install(s State) (unattached map[string]error, err error) {
	if err := e.startQueues(s.Schemes); err != nil {
		return nil, err
	}
	claim := claimOf(s)
	claimChanged := !sameClaim(claim, e.claim)
	e.claim = claim
	if excess := len(claim.Addresses) - netdev.MaxClaimedAddresses; excess > 0 {
		claim.Addresses = claim.Addresses[:netdev.MaxClaimedAddresses]
		if claimChanged {
			e.log.Warn("too many local IPv6 addresses: MRH packets to the highest ones are left to the host stack",
				"limit", netdev.MaxClaimedAddresses, "excess", excess, "first", e.claim.Addresses[netdev.MaxClaimedAddresses])
		}
	}
	old := e.view
	next := e.newView(s, claim, old)

	// A port is added to the kernel before any replication list names it, and removed only after.
	var errs []error
	if e.kernel != nil {
		e.kernel.SetCacheSize(s.CacheSize)
		e.kernel.SetUpstreams(next.upstreamList())
		errs = append(errs, e.kernel.SetCustomerRules(next.customerRules()), e.written.copyPorts(e.kernel, next, true))
	}
	e.swap(next, s.Trees)
	if e.kernel != nil {
		errs = append(errs, e.written.copyClaim(e.kernel, claim))
		e.kernel.SetFlood(next.flood)
		e.installForwarders(s.Schemes)
		errs = append(errs, e.written.copyTrees(e.kernel, s.Trees))
	}
	if !slices.Equal(old.flood, next.flood) || !maps.Equal(old.customers, next.customers) {
		for group := range e.filters {
			e.deriveOutgoing(group)
		}
	}
	if e.kernel != nil {
		errs = append(errs, e.written.copyPorts(e.kernel, next, false))
	}
	defer e.hooks.release(next)
	unattached, err = e.hooks.attach(s.Interfaces, claim, claimChanged)
	return unattached, errors.Join(append(errs, err)...)
}

func (e *Engine) installForwarders(schemes []*Scheme) {
	var wanted []*netdev.Forwarder
	for _, s := range schemes {
		if s.Kernel != nil {
			wanted = append(wanted, s.Kernel)
		}
	}
	e.refusals.Store(new(e.kernel.SetForwarders(wanted)))
}

// KernelRefusal returns why the kernel refused a routing type's forwarder, if it did.
func (e *Engine) KernelRefusal(routingType uint8) error {
	if refusals := e.refusals.Load(); refusals != nil {
		return (*refusals)[routingType]
	}
	return nil
}

func claimOf(s State) netdev.Claim {
	var c netdev.Claim
	for _, sc := range s.Schemes {
		c.RoutingTypes = append(c.RoutingTypes, sc.RoutingType)
	}
	if s.Address.IsValid() {
		others := slices.DeleteFunc(slices.Clone(s.LocalAddresses), func(a netip.Addr) bool { return a == s.Address })
		c.Addresses = append([]netip.Addr{s.Address}, others...)
	}
	return c
}

func sameClaim(a, b netdev.Claim) bool {
	return slices.Equal(a.Addresses, b.Addresses) && slices.Equal(a.RoutingTypes, b.RoutingTypes)
}

// swap replaces the view. It waits for the batches being forwarded, so that none of them can
// offer the kernel an outdated decision afterwards.
func (e *Engine) swap(next *view, trees Trees) {
	e.exclusively(func(w *worker) {
		for t, was := range e.view.schemes {
			if e.kernel != nil && was != nil && was != next.schemes[t] {
				e.kernel.Forget(uint8(t))
			}
		}
		e.view, w.view = next, next
		w.changeTrees(trees)
	})
}

// Link has the verifier check kernel forwarders, so that Install need not wait for that. Any goroutine may call it.
func (e *Engine) Link(forwarders []*netdev.Forwarder) {
	if e.kernel != nil {
		e.kernel.Link(forwarders)
	}
}

// IsLinked reports whether Install can take a kernel forwarder at once.
func (e *Engine) IsLinked(f *netdev.Forwarder) bool { return e.kernel == nil || e.kernel.IsLinked(f) }
