package spf

import (
	"errors"
	"fmt"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// A path is the links from the ingress to an egress. It has at least one.
type path []*link

func (p path) egress() *node { return p[len(p)-1].to }

// firstDisabled returns the path's first disabled link, or nil.
func (p path) firstDisabled() *link {
	for _, l := range p {
		if l.Disabled {
			return l
		}
	}
	return nil
}

// resolvePaths checks that explicit paths exist and form one tree. Unused ones
// count too, so that adding an egress later cannot break the tree.
func (d *Domain) resolvePaths(ingress *node, named [][]string) ([]path, error) {
	var paths []path
	parents := map[*node]*link{}
	for _, names := range named {
		if len(names) == 0 {
			return nil, errors.New("an explicit path is empty")
		}
		p, err := d.resolvePath(ingress, names, parents)
		if err != nil {
			return nil, fmt.Errorf("the path to %q: %w", names[len(names)-1], err)
		}
		if len(p) > 0 {
			paths = append(paths, p)
		}
	}
	return paths, nil
}

func (d *Domain) resolvePath(ingress *node, names []string, parents map[*node]*link) (path, error) {
	if names[0] != ingress.Name {
		return nil, fmt.Errorf("starts at %q, not at the ingress %q", names[0], ingress.Name)
	}
	var p path
	at := ingress
	for _, name := range names[1:] {
		next := d.byName[name]
		if next == nil {
			return nil, d.unknownNode(name)
		}
		l, parent := at.linkTo(next), parents[next]
		switch {
		case at != ingress && at.isLeaf():
			return nil, fmt.Errorf("cannot go on from %q, as link %d of %q has type egress", at.Name, parents[at].Number, parents[at].from.Name)
		case l == nil:
			return nil, fmt.Errorf("%q has no link to %q", at.Name, name)
		case next == ingress:
			return nil, fmt.Errorf("not a tree: link %d of %q leads back to the ingress", l.Number, at.Name)
		case parent != nil && parent != l:
			return nil, fmt.Errorf("not a tree: %q is reached by link %d of %q and by link %d of %q",
				name, parent.Number, parent.from.Name, l.Number, at.Name)
		}
		parents[next], p, at = l, append(p, l), next
	}
	if at.Role == config.RoleTransit {
		return nil, errors.New("a transit node cannot be an egress")
	}
	return p, nil
}

// linkTo returns the link to a neighbor, or nil. Among parallel links it prefers an
// enabled one, then the cheapest, then the lowest number.
func (n *node) linkTo(neighbor *node) *link {
	var best *link
	for i := range n.links {
		l := &n.links[i]
		if l.to == neighbor && (best == nil || best.Disabled && !l.Disabled || best.Disabled == l.Disabled && l.Cost < best.Cost) {
			best = l
		}
	}
	return best
}

// checkShortest refuses a path that a best-effort scheme would not follow even
// with every link up.
func (p path) checkShortest(allLinksUp routes, scheme string) error {
	for _, l := range p {
		if shortest := allLinksUp[l.to.id].last; shortest.from != l.from {
			return fmt.Errorf("the path to %q: %s follows shortest paths, which reach %q by link %d of %q, not by link %d of %q",
				p.egress().Name, scheme, l.to.Name, shortest.Number, shortest.from.Name, l.Number, l.from.Name)
		}
	}
	return nil
}
