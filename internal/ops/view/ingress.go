package view

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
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
	// unreached are the egresses that it knows to get nothing.
	unreached []string
	// isRange is set for a dynamic range as a whole, whose flows have egresses of their own.
	isRange bool
}

func (c choice) treePath(words ...string) datatree.Path {
	return yangconv.Path(append([]string{"trees", "tree", c.Tree}, words...)...)
}

func (c choice) flowPath(words ...string) datatree.Path {
	return yangconv.Path(append([]string{"flows", "flow", c.Source, c.Group, "ingress", "state"}, words...)...)
}

// statePath is that of a leaf which trees and flows both have.
func (c choice) statePath(leaf string) datatree.Path {
	if c.IsFlow {
		return c.flowPath(leaf)
	}
	return c.treePath("state", leaf)
}

// watchTraffic reads what enters the chosen tree into m, and calls changed with each result, until ctx ends.
// The counters have a subscription of their own, since each report of watchIngress causes a trace.
func watchTraffic(ctx context.Context, client *gnmiclient.Client, c choice, m meter, changed func(meter)) {
	path := c.statePath("counters")
	watch(ctx, client, [][]string{{path.String()}}, func(data *datatree.Node, _ error) {
		if counters := data.At(path); counters != nil {
			m = m.read(reading{number(counters.Child("packets")), number(counters.Child("octets")), time.Now()})
		} else {
			m = meter{}
		}
		changed(m)
	})
}

// watchIngress calls changed with the chosen tree, or why it cannot be read, until ctx ends.
func watchIngress(ctx context.Context, client *gnmiclient.Client, c choice, changed func(*ingressTree, error)) {
	paths := []string{
		"/mrh/domain", "/mrh/schemes/scheme/config", "/mrh/schemes/scheme/options/option/config",
		c.treePath("config").String(), c.treePath("paths").String(),
		c.treePath("state", "headers").String(), c.treePath("state", "reason").String(), c.treePath("state", "egresses").String(),
	}
	if c.IsFlow {
		paths = append(paths, c.flowPath("egresses").String(), c.flowPath("headers").String(), c.flowPath("reason").String())
	}
	byRelease := [][]string{paths, {"/mrh/trees/tree/config/disjoint-from"}, {c.statePath("unreached-egresses").String()}}
	watch(ctx, client, byRelease, func(data *datatree.Node, err error) {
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
	if t.isRange = !c.IsFlow && t.tree.IsDynamicRange(); !t.isRange { // a range lists those of all its flows
		t.unreached = state.Child("unreached-egresses").Values()
	}
	return t, nil
}
