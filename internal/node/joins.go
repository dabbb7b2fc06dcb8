//go:build linux

package node

import (
	"maps"
	"net/netip"
	"sync"

	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
)

// joins gives the datapath what the customer interfaces want, and tells the other nodes. An interface that is
// down wants nothing, so that an ingress which shares its LAN can give way to one that has receivers.
type joins struct {
	engine *forward.Engine
	tell   func(group netip.Addr, j linkstate.Join)
	// onReport asks for a call of apply. It must not block.
	onReport func()

	mu       sync.Mutex
	reported map[interfaceGroup]membership.Filter

	up map[string]bool // only the loop's goroutine uses it
}

type interfaceGroup struct {
	name  string
	group netip.Addr
}

// report never waits for the loop, because the loop waits for the queriers that call it.
func (j *joins) report(name string, group netip.Addr, f membership.Filter) {
	j.mu.Lock()
	if j.reported == nil {
		j.reported = map[interfaceGroup]membership.Filter{}
	}
	j.reported[interfaceGroup{name, group}] = f
	j.mu.Unlock()
	j.onReport()
}

// apply puts the reports into effect.
func (j *joins) apply() {
	j.mu.Lock()
	reported := j.reported
	j.reported = nil
	j.mu.Unlock()
	for at, f := range reported {
		// The interface must deliver before the flow's first datagram can come.
		j.engine.SetFilter(at.name, at.group, f)
		j.merge(at.group)
	}
}

// setUp records which customer interfaces are up, and renews the joins of those that have changed.
func (j *joins) setUp(up map[string]bool) {
	was := j.up
	if j.up = up; maps.Equal(was, up) {
		return
	}
	for group := range j.engine.JoinedGroups() {
		for name := range j.engine.Filters(group) {
			if was[name] != up[name] {
				j.merge(group)
				break
			}
		}
	}
}

func (j *joins) merge(group netip.Addr) {
	var wanted []membership.Filter
	for name, f := range j.engine.Filters(group) {
		if j.up[name] {
			wanted = append(wanted, f)
		}
	}
	j.tell(group, linkstate.Join(membership.Merge(wanted)))
}
