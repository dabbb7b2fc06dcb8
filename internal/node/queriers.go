//go:build linux

package node

import (
	"net/netip"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
)

// A querier belongs to one device: a device that is created again gets a new querier.
type querier struct {
	*membership.Querier
	ifindex int
}

// startQueriers returns the queriers that a configuration wants, among them those of old that it keeps.
func (n *node) startQueriers(c *config.Config, table *adjacencyTable, old map[string]querier, failed map[string]error) map[string]querier {
	queriers := map[string]querier{}
	for _, in := range c.Interfaces {
		device := table.devices[in.Name]
		if !in.Membership.Enabled || !device.Ethernet {
			continue
		}
		settings := membership.Settings{Membership: in.Membership, Boundary: in.Boundary.Join}
		q, exists := old[in.Name]
		if exists && q.ifindex == device.Index {
			q.Update(settings, querierDevice(device))
			queriers[in.Name] = q
			continue
		}
		if exists {
			n.stopQuerier(in.Name, q)
		}
		started, err := membership.Start(settings, querierDevice(device), n.querierEvents(in.Name), n.log.With("interface", in.Name))
		if err != nil {
			failed[in.Name] = err
			continue
		}
		started.Restore(n.groups.restored[in.Name])
		queriers[in.Name] = querier{started, device.Index}
	}
	return queriers
}

func (n *node) querierEvents(name string) membership.Events {
	return membership.Events{
		Filter: func(group netip.Addr, f membership.Filter) {
			n.engine.SetFilter(name, group, f)
			signal(n.groups.changes)
			n.server.Changed(yangconv.Path("interfaces", "interface", name, "membership", "groups", "group", group.String()))
		},
		Status: func() { n.server.Changed(yangconv.Path("interfaces", "interface", name, "membership", "state")) },
	}
}

// stopQueriers stops those of old whose interface has none in next.
func (n *node) stopQueriers(old, next map[string]querier) {
	for name, q := range old {
		if _, stays := next[name]; !stays {
			n.stopQuerier(name, q)
		}
	}
}

func (n *node) stopQuerier(name string, q querier) {
	q.Close()
	n.engine.ClearFilters(name)
}

func querierDevice(d netdev.Device) membership.Device {
	out := membership.Device{Index: d.Index, MAC: d.MAC[:], MTU: d.MTU, Up: d.Up, Port: d.ActivePort}
	for _, a := range slices.Backward(d.Addresses) {
		if a.Is4() {
			out.IPv4 = a
		} else if a.IsLinkLocalUnicast() {
			out.LinkLocal = a
		}
	}
	return out
}
