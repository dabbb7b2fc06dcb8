package view

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// An ingressTree is the chosen tree or flow, as its ingress reports it.
type ingressTree struct {
	ingress       string
	tree, partner *config.Tree
	scheme        config.Scheme
	domain        []*config.DomainNode
	// headers are those that it sends, in hex, and reason says why it does not reach all egresses.
	headers []string
	reason  string
}

func (c choice) treePath(words ...string) datatree.Path {
	return yangconv.Path(append([]string{"trees", "tree", c.Tree}, words...)...)
}

func (c choice) flowPath(words ...string) datatree.Path {
	return yangconv.Path(append([]string{"flows", "flow", c.Source, c.Group, "ingress", "state"}, words...)...)
}

// watchIngress calls changed with the chosen tree, or why it cannot be read, until ctx ends.
func watchIngress(ctx context.Context, nodes fleet.Fleet, c choice, changed func(*ingressTree, error)) {
	client, err := nodes.Client(c.Ingress)
	if err != nil {
		changed(nil, err)
		return
	}
	paths := []string{
		"/mrh/domain", "/mrh/schemes/scheme/config", "/mrh/schemes/scheme/options/option/config",
		c.treePath("config").String(), c.treePath("paths").String(),
		c.treePath("state", "headers").String(), c.treePath("state", "reason").String(), c.treePath("state", "egresses").String(),
	}
	if c.IsFlow {
		paths = append(paths, c.flowPath("egresses").String(), c.flowPath("headers").String(), c.flowPath("reason").String())
	}
	watch(ctx, client, paths, []string{"/mrh/trees/tree/config/disjoint-from"}, func(data *datatree.Node, err error) {
		if err != nil {
			changed(nil, err)
		} else {
			changed(readIngressTree(c, data))
		}
	})
}

func readIngressTree(c choice, data *datatree.Node) (*ingressTree, error) {
	stored, err := decode(data, yangconv.Path("domain"), yangconv.Path("schemes"), c.treePath())
	if err != nil {
		return nil, err
	}
	if len(stored.Trees) == 0 || stored.Trees[0].Name != c.Tree {
		return nil, fmt.Errorf("node %q has no tree %q", c.Ingress, c.Tree)
	}
	t := &ingressTree{ingress: c.Ingress, tree: stored.Trees[0], domain: stored.Domain, scheme: config.Scheme{Name: stored.Trees[0].Scheme}}
	if i := slices.IndexFunc(stored.Schemes, func(s config.Scheme) bool { return s.Name == t.tree.Scheme }); i >= 0 {
		t.scheme = stored.Schemes[i]
		t.scheme.SHA256 = "" // it is that of the node's own build
	}
	if t.tree.DisjointFrom != "" {
		t.partner = &config.Tree{Name: t.tree.DisjointFrom}
	}
	for _, other := range data.Child("mrh", "trees", "tree").Entries() {
		if other.Child("config", "disjoint-from").Value() == c.Tree {
			t.partner = &config.Tree{Name: other.Value()}
		}
	}
	state := data.At(c.treePath("state"))
	if c.IsFlow {
		if state = data.At(c.flowPath()); state == nil {
			return nil, errors.New("the flow has ended, or has no egress")
		}
		t.tree.Egresses = state.Child("egresses").Values()
	}
	t.headers, t.reason = state.Child("headers").Values(), state.Child("reason").Value()
	return t, nil
}
