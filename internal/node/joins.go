//go:build linux

package node

import (
	"maps"
	"net/netip"
	"sync"

	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
)

// joins merges what the customer interfaces want, and tells the other nodes. An interface that is
// down wants nothing, so that an ingress which shares its LAN can give way to one that has receivers.
type joins struct {
	tell func(group netip.Addr, j linkstate.Join)

	mu      sync.Mutex
	up      map[string]bool
	byGroup map[netip.Addr]map[string]membership.Filter
}

func (j *joins) set(name string, group netip.Addr, f membership.Filter) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.byGroup[group] == nil {
		j.byGroup[group] = map[string]membership.Filter{}
	}
	if j.byGroup[group][name] = f; !f.Exclude && len(f.Sources) == 0 {
		delete(j.byGroup[group], name)
	}
	j.merge(group)
}

func (j *joins) clear(name string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for group, filters := range j.byGroup {
		if _, wants := filters[name]; wants {
			delete(filters, name)
			j.merge(group)
		}
	}
}

// setUp says of each customer interface whether it is up.
func (j *joins) setUp(up map[string]bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	was := j.up
	if j.up = up; maps.Equal(was, up) {
		return
	}
	for group, filters := range j.byGroup {
		for name := range filters {
			if was[name] != up[name] {
				j.merge(group)
				break
			}
		}
	}
}

func (j *joins) merge(group netip.Addr) {
	var wanted []membership.Filter
	for name, f := range j.byGroup[group] {
		if j.up[name] {
			wanted = append(wanted, f)
		}
	}
	if len(j.byGroup[group]) == 0 {
		delete(j.byGroup, group)
	}
	j.tell(group, linkstate.Join(membership.Merge(wanted)))
}
