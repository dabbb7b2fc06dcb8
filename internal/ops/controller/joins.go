package controller

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi_ext"

	"github.com/mrh-nos/mrh-nos/fib"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/extension"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// maxJoinsPerSet bounds how long a repair waits for the Set before it.
const maxJoinsPerSet = 256

// A tree is a dynamic tree as its ingress last reported it. Each report of it makes a new one.
type tree struct {
	ingress *worker
	name    string
	flowKey
	fixed, egresses []string
	// isRange is set if joins count for each of the tree's flows, and not for the tree.
	isRange bool
	// hasMode is set if the ingress, and not the file, says that the tree is dynamic.
	hasMode bool
}

// A group has the dynamic trees and the flows of one multicast address, and the interfaces that have joined it.
type group struct {
	trees   map[*tree]bool
	flows   map[*flow]bool
	filters map[member]*datatree.Node
}

type member struct {
	node   *worker
	device string
}

// editGroup calls edit on a group, which exists only while it is not empty.
func (c *controller) editGroup(address string, edit func(*group)) {
	g := c.groups[address]
	if g == nil {
		g = &group{map[*tree]bool{}, map[*flow]bool{}, map[member]*datatree.Node{}}
		c.groups[address] = g
	}
	if edit(g); len(g.trees)+len(g.flows)+len(g.filters) == 0 {
		delete(c.groups, address)
	}
}

// changedEntries calls f for each entry that two versions of a list do not share.
func changedEntries(before, after *datatree.Node, f func(key string, was, is *datatree.Node)) {
	if before == after {
		return
	}
	for was, is := range datatree.Pairs(before, after) {
		if was != is {
			f(cmp.Or(was, is).Value(), was, is)
		}
	}
}

// indexGroups takes in the joins and leaves between two of a node's reports.
func (c *controller) indexGroups(w *worker, before, after *datatree.Node) {
	changedEntries(before.Child("interfaces", "interface"), after.Child("interfaces", "interface"), func(device string, was, is *datatree.Node) {
		changedEntries(was.Child("membership", "groups", "group"), is.Child("membership", "groups", "group"), func(address string, _, is *datatree.Node) {
			c.editGroup(address, func(g *group) {
				if is == nil {
					delete(g.filters, member{w, device})
				} else {
					g.filters[member{w, device}] = is.Child("state")
				}
				for t := range g.trees {
					t.recheck()
				}
				for f := range g.flows {
					f.recheck()
				}
			})
		})
	})
}

// indexTrees takes in the trees that differ between two of a node's reports.
func (c *controller) indexTrees(w *worker, before, after *datatree.Node) {
	changedEntries(before.Child("trees", "tree"), after.Child("trees", "tree"), func(name string, was, is *datatree.Node) {
		for _, egress := range was.Child("config", "egresses").Values() {
			if delete(w.treesTo[egress], name); len(w.treesTo[egress]) == 0 {
				delete(w.treesTo, egress)
			}
		}
		for _, egress := range is.Child("config", "egresses").Values() {
			if w.treesTo[egress] == nil {
				w.treesTo[egress] = map[string]bool{}
			}
			w.treesTo[egress][name] = true
		}
		if t := w.trees[name]; t != nil {
			delete(w.trees, name)
			delete(w.stale, t)
			delete(w.singles, t)
			delete(w.refused, t)
			c.editGroup(t.group, func(g *group) { delete(g.trees, t) })
		}
		if t := c.dynamicTree(w, name, is.Child("config")); t != nil {
			w.trees[name] = t
			c.editGroup(t.group, func(g *group) { g.trees[t] = true })
			t.recheck()
		}
	})
}

// dynamicTree reads a tree's config, and returns nil unless it is dynamic.
func (c *controller) dynamicTree(w *worker, name string, leaves *datatree.Node) *tree {
	group, err := config.ParsePrefix(leaves.Child("group").Value())
	if err != nil {
		return nil
	}
	source, _ := config.ParsePrefix(leaves.Child("source").Value()) // invalid if the tree has none
	read := config.Tree{Group: group, Source: source}
	t := &tree{
		ingress: w, name: name, flowKey: flowKey{fib.FormatPrefix(source), fib.FormatPrefix(group)},
		egresses: leaves.Child("egresses").Values(), isRange: read.HasPrefix(),
	}
	switch mode, inFile := leaves.Child("egress-mode").Value(), c.fileTrees[name]; {
	case mode == "dynamic":
		t.fixed, t.hasMode = leaves.Child("fixed-egresses").Values(), true
	case mode != "static" && inFile != nil && inFile.Ingress == w.name && inFile.Range() == read.Range():
		t.fixed = inFile.Egresses // an earlier release's node or apply left no mode
	default:
		return nil
	}
	return t
}

func (t *tree) recheck() {
	t.ingress.stale[t] = true
	t.ingress.signal()
}

func (w *worker) recheckTrees() {
	for _, t := range w.trees {
		t.recheck()
	}
	for _, f := range w.flows {
		f.recheck()
	}
}

func (c *controller) recheckTreesTo(egress string) {
	for _, w := range c.workers {
		for name := range w.treesTo[egress] {
			if t := w.trees[name]; t != nil {
				t.recheck()
			}
		}
	}
}

// wantedEgresses returns a tree's fixed egresses and the nodes whose hosts want it.
func (c *controller) wantedEgresses(t *tree) []string {
	domain := t.ingress.report.Child("domain", "nodes", "node")
	wanted := slices.DeleteFunc(slices.Clone(t.fixed), func(name string) bool { return domain.Entry(name) == nil })
	if !t.isRange {
		wanted = append(wanted, c.joinedNodes(t.ingress, t.flowKey, t.egresses)...)
	}
	slices.Sort(wanted)
	return slices.Compact(wanted)
}

// joinedNodes returns the nodes, other than the ingress, whose hosts want a flow. A node that is
// out of contact may still be forwarding, so it remains if it is among the present ones.
func (c *controller) joinedNodes(ingress *worker, key flowKey, present []string) (joined []string) {
	for _, name := range present {
		if w := c.workers[name]; w == nil || !w.connected {
			joined = append(joined, name)
		}
	}
	domain := ingress.report.Child("domain", "nodes", "node")
	for m, filter := range c.groups[key.group].filters {
		isEdge := domain.Entry(m.node.name).Child("config", "role").Value() == "edge"
		excluding := filter.Child("filter-mode").Value() == "exclude"
		passes := key.source == "" || slices.Contains(filter.Child("sources").Values(), key.source) != excluding
		if m.node.connected && m.node != ingress && isEdge && passes {
			joined = append(joined, m.node.name)
		}
	}
	slices.Sort(joined)
	return slices.Compact(joined)
}

// joinTask takes up to limit trees out of a set, and returns the task that corrects their egresses.
// The caller holds mu.
func (c *controller) joinTask(w *worker, from map[*tree]bool, limit int) task {
	var ops []gnmiclient.Op
	var sent []*tree
	var conditions []*gnmi_ext.Extension
	for t := range from {
		if limit--; limit < 0 {
			break
		}
		delete(from, t)
		want := c.wantedEgresses(t)
		if slices.Equal(want, slices.Sorted(slices.Values(t.egresses))) {
			continue
		}
		path := yangconv.Path("trees", "tree", t.name, "config", "egresses").String()
		op := gnmiclient.Delete(path)
		if len(want) > 0 {
			value, _ := json.Marshal(want) // strings cannot fail
			op = gnmiclient.Replace(path, value)
		}
		ops, sent = append(ops, op), append(sent, t)
		if t.hasMode { // an apply may be making it static, and nothing would restore its egresses
			conditions = append(conditions, extension.Unless(yangconv.Path("trees", "tree", t.name, "config", "egress-mode").String(), "static"))
		}
	}
	return func(ctx context.Context) error {
		err := c.send(ctx, w, ops, conditions...)
		if err != nil {
			c.retryTrees(w, sent)
		}
		return err
	}
}

// retryTrees schedules the trees of a refused Set. One tree that cannot be encoded fails the
// whole Set, so they are then sent one at a time.
func (c *controller) retryTrees(w *worker, trees []*tree) {
	c.mu.Lock()
	defer c.mu.Unlock()
	to := w.singles
	if len(trees) == 1 {
		if to = w.refused; len(to) == 0 {
			w.retryTreesAt = time.Now().Add(retryInterval)
		}
	}
	for _, t := range trees {
		if w.trees[t.name] == t {
			to[t] = true
		}
	}
}
