package offline

import (
	"context"
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

// Validate checks that the schemes accept the topology's settings, and encode each of its trees.
func (n *Network) Validate(ctx context.Context, host *pluginhost.Host, catalog *Catalog) error {
	opened := map[string]*Scheme{}
	defer func() {
		for _, s := range opened {
			s.Close()
		}
	}()
	open := func(name string) error {
		entry, err := catalog.Entry(name)
		if err != nil || opened[name] != nil {
			return err
		}
		s, err := n.Open(ctx, host, entry)
		if err == nil {
			opened[name] = s
		}
		return err
	}
	for _, entry := range n.topology.Schemes {
		if err := open(entry.Name); err != nil && !entry.Disabled {
			return err
		}
	}
	for _, tree := range n.topology.Trees {
		if err := open(tree.Scheme); err != nil {
			return fmt.Errorf("tree %q: %w", tree.Name, err)
		}
		ingresses := []string{tree.Ingress}
		if tree.AllIngresses && len(tree.Egresses) == 0 {
			continue
		} else if tree.AllIngresses {
			ingresses = n.topology.AllEgresses("")
		}
		for _, ingress := range ingresses {
			if _, err := opened[tree.Scheme].send(ctx, tree.From(ingress)); err != nil {
				return fmt.Errorf("tree %q: %w", tree.Name, err)
			}
		}
	}
	return nil
}

// ValidateInstalled is Validate for a topology that is to run on other machines. It leaves out
// the schemes whose plugins only those have, and returns their names.
func ValidateInstalled(ctx context.Context, host *pluginhost.Host, t *topology.Topology) (unchecked []string, err error) {
	local := *t
	local.Schemes = slices.Clone(t.Schemes)
	for i := range local.Schemes {
		local.Schemes[i].SHA256 = "" // it is that of the nodes' own build
	}
	catalog, err := NewCatalog(ctx, host, local.Schemes)
	if err != nil {
		return nil, err
	}
	// A node runs a scheme that is not bundled only if the topology lists it.
	catalog.Items = slices.DeleteFunc(catalog.Items, func(item CatalogItem) bool {
		return !bundled.Has(item.Entry.Plugin) && !slices.ContainsFunc(t.Schemes, func(s config.Scheme) bool { return s.Name == item.Entry.Name })
	})
	for _, item := range catalog.Items {
		if item.Info.Name == "" && !item.Entry.Disabled {
			unchecked = append(unchecked, item.Entry.Name)
		}
	}
	local.Schemes = slices.DeleteFunc(local.Schemes, func(s config.Scheme) bool { return slices.Contains(unchecked, s.Name) })
	local.Trees = slices.DeleteFunc(slices.Clone(t.Trees), func(tree topology.Tree) bool { return slices.Contains(unchecked, tree.Scheme) })
	network, err := NewNetwork(&local)
	if err != nil {
		return nil, err
	}
	return unchecked, network.Validate(ctx, host, catalog)
}
