package offline

import (
	"context"
	"fmt"

	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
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
