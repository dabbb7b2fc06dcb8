package spf

import (
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// Connects reports whether a path leads from one node to another, or would with every link up.
func (d *Domain) Connects(from, to string) bool {
	source, target := d.byName[from], d.byName[to]
	return source != nil && target != nil && d.routesFrom(source, true)[target.id].last != nil
}

// KnownPart removes from a tree the egresses and paths that the ingress cannot reach in the domain, perhaps
// because they are yet to be discovered, and says which it removed.
func (d *Domain) KnownPart(ingress string, c *config.Tree) (known *config.Tree, reasons []string) {
	known = new(*c)
	known.Egresses, known.Paths = nil, nil
	var missing []string
	for _, name := range c.Egresses {
		if name == ingress || d.Connects(ingress, name) {
			known.Egresses = append(known.Egresses, name)
		} else {
			missing = append(missing, name)
		}
	}
	if len(missing) > 0 {
		reasons = append(reasons, fmt.Sprintf("no link that has been discovered leads to %q", missing))
	}
	for _, path := range c.Paths {
		if err := d.Check(ingress, &config.Tree{Paths: [][]string{path}}); err == nil {
			known.Paths = append(known.Paths, path)
		} else if slices.Contains(known.Egresses, path[len(path)-1]) {
			reasons = append(reasons, err.Error()+", so it falls back to the shortest")
		}
	}
	return known, reasons
}
