//go:build linux

package discovery

import (
	"cmp"
	"maps"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/local"
	"github.com/mrh-nos/mrh-nos/internal/node/peers"
)

// maxInterfaces is the model's limit, which holds for matched devices too. Older devices come first.
const maxInterfaces = 1024

// matchInterfaces replaces each pattern by the devices for which it is the best match. The map is nil if there
// is no pattern.
func matchInterfaces(c *config.Config, devices map[string]netdev.Device) (all []config.Interface, from map[string]string) {
	var patterns []config.Interface
	named := map[string]bool{}
	for _, in := range c.Interfaces {
		if config.IsPattern(in.Name) {
			patterns = append(patterns, in)
		} else {
			all, named[in.Name] = append(all, in), true
		}
	}
	if c.Peering.Enabled() && !slices.ContainsFunc(patterns, func(p config.Interface) bool { return p.Name == peers.DevicePattern && !p.Customer }) {
		patterns = append(patterns, config.Interface{Name: peers.DevicePattern})
	}
	if len(patterns) == 0 {
		return c.Interfaces, nil
	}
	slices.SortFunc(patterns, config.ComparePatterns)
	from = map[string]string{}
	for _, d := range byIndex(devices) {
		i := slices.IndexFunc(patterns, func(p config.Interface) bool {
			return config.Matches(p.Name, d.Name) && (!p.Customer || !peers.IsDevice(d.Name))
		})
		if i < 0 || named[d.Name] || !d.Supported() || d.IsPort || local.IsNodeEnd(d.Name) || len(all) >= maxInterfaces {
			continue
		}
		in := patterns[i]
		from[d.Name], in.Name, in.MayBeAbsent = in.Name, d.Name, true
		all = append(all, in)
	}
	slices.SortFunc(all, func(a, b config.Interface) int { return cmp.Compare(a.Name, b.Name) })
	return all, from
}

func byIndex(devices map[string]netdev.Device) []netdev.Device {
	return slices.SortedFunc(maps.Values(devices), func(a, b netdev.Device) int { return cmp.Compare(a.Index, b.Index) })
}
