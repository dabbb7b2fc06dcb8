package offline

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A Catalog is the schemes that are installed or configured, bundled ones first.
type Catalog struct {
	Items []CatalogItem
	// Warnings name the plugins that cannot be used.
	Warnings []string
}

// A CatalogItem is one scheme of a [Catalog].
type CatalogItem struct {
	Entry config.Scheme
	// Info is zero for a scheme that is configured but not installed.
	Info sdk.Info
}

// NewCatalog lists the host's schemes, with the settings that a topology configures for them.
func NewCatalog(ctx context.Context, host *pluginhost.Host, configured []config.Scheme) (*Catalog, error) {
	plugins, err := host.List(ctx)
	if err != nil {
		return nil, err
	}
	c := &Catalog{}
	for _, p := range plugins {
		if p.Err != nil {
			c.Warnings = append(c.Warnings, fmt.Sprintf("%s: %v", p.Path, p.Err))
		}
		for _, info := range p.Schemes {
			entry := config.Scheme{Name: info.Name}
			if i := slices.IndexFunc(configured, func(s config.Scheme) bool { return s.Name == info.Name }); i >= 0 {
				entry = configured[i]
			}
			if entry.Plugin = cmp.Or(entry.Plugin, p.Name); entry.Plugin == p.Name {
				c.add(CatalogItem{entry, info})
			}
		}
	}
	for _, entry := range configured {
		c.add(CatalogItem{Entry: entry})
	}
	return c, nil
}

func (c *Catalog) add(item CatalogItem) {
	if !slices.ContainsFunc(c.Items, func(first CatalogItem) bool { return first.Entry.Name == item.Entry.Name }) {
		c.Items = append(c.Items, item)
	}
}

// Entry returns the settings of an enabled scheme.
func (c *Catalog) Entry(name string) (config.Scheme, error) {
	var names []string
	for _, item := range c.Items {
		switch {
		case item.Entry.Name != name:
			names = append(names, item.Entry.Name)
		case item.Entry.Disabled:
			return config.Scheme{}, fmt.Errorf("the topology disables the scheme %s", name)
		default:
			return item.Entry, nil
		}
	}
	return config.Scheme{}, fmt.Errorf("unknown scheme %q%s", name, suggest.Names(name, slices.Values(names)))
}

// ByRoutingType returns the name of the enabled scheme that has the type, or "".
// A type that the topology sets wins over a plugin's own.
func (c *Catalog) ByRoutingType(routingType uint8) string {
	name := ""
	for _, item := range c.Items {
		switch {
		case item.Entry.Disabled || routingType == 0:
		case item.Entry.RoutingType == routingType:
			return item.Entry.Name
		case item.Entry.RoutingType == 0 && item.Info.RoutingType == routingType:
			name = cmp.Or(name, item.Entry.Name)
		}
	}
	return name
}
