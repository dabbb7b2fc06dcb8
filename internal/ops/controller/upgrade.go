package controller

import (
	"context"
	"encoding/json"
	"slices"
	"strconv"

	"github.com/openconfig/gnmi/proto/gnmi_ext"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/extension"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

// A progress says how far a node has been moved over. Each step is taken once, so that
// the controller does not undo what an operator sets afterwards.
type progress uint8

const (
	notMoved progress = iota
	toldToUpgrade
	// computesNIFT still has the failed links and joins that an earlier release's controller stored.
	computesNIFT
	moved
)

// moveOver removes from an upgraded node what it now works out for itself. It changes
// no link, cost or tree, so it undoes no apply of another file.
func (c *controller) moveOver(ctx context.Context, s survey, r *report, was progress, heard bool) (progress, error) {
	var ops []gnmiclient.Op
	var conditions []*gnmi_ext.Extension
	now := max(was, computesNIFT)
	if was < computesNIFT {
		ops = s.computeNIFTOps(r)
	}
	if was < moved && heard {
		now = moved
		for _, e := range r.disabledEnds() {
			path := yangconv.Path("domain", "nodes", "node", e.node, "links", "link", strconv.Itoa(int(e.number)), "config", "enabled")
			ops = append(ops, gnmiclient.Delete(path.String()))
		}
	}
	for i := range c.topology.Trees {
		if tree := &c.topology.Trees[i]; was < moved && tree.StartsAt(c.topology.Node(r.name)) {
			more, condition := r.followJoinsOps(tree.From(r.name), heard)
			ops, conditions = append(ops, more...), append(conditions, condition...)
		}
	}
	if len(ops) == 0 {
		return now, nil
	}
	if err := r.client.SetWith(ctx, conditions, ops...); err != nil {
		return was, err
	}
	c.log.Info("removed what an earlier release stored", "node", r.name, "finished", now == moved)
	return now, nil
}

// computeNIFTOps deletes a node's stored NIFT. The first
// release gave transit nodes no domain to compute theirs from, so those get another node's.
func (s survey) computeNIFTOps(r *report) (ops []gnmiclient.Op) {
	self := r.config.Node
	isLinked := func(n *config.DomainNode) bool {
		return n.Name == self.Name && n.Index == self.Index && len(n.Links) > 0
	}
	if len(r.config.Domain) == 0 {
		i := slices.IndexFunc(s, func(other *report) bool { return slices.ContainsFunc(other.config.Domain, isLinked) })
		if i < 0 {
			return nil
		}
		ops = append(ops, gnmiclient.Update("/mrh/domain", s[i].stored.Child("mrh", "domain").AppendJSON(nil)))
	} else if !slices.ContainsFunc(r.config.Domain, isLinked) {
		return nil
	}
	if len(r.stored.Child("mrh", "nift", "entry").Entries()) > 0 {
		ops = append(ops, gnmiclient.Delete("/mrh/nift"))
	}
	return ops
}

// followJoinsOps gives a tree the file's egress mode if the first release left it none. Once the
// nodes have heard each other, it also removes the joined egresses of a dynamic tree.
func (r *report) followJoinsOps(inFile *topology.Tree, heard bool) (ops []gnmiclient.Op, conditions []*gnmi_ext.Extension) {
	stored := r.storedTrees().Entry(inFile.Name).Child("config")
	path := func(leaf string) string { return yangconv.Path("trees", "tree", inFile.Name, "config", leaf).String() }
	setNames := func(leaf string, names []string) {
		if ops = append(ops, gnmiclient.Delete(path(leaf))); len(names) > 0 {
			value, _ := json.Marshal(names) // strings cannot fail
			ops = append(ops, gnmiclient.Update(path(leaf), value))
		}
	}
	group, _ := config.ParsePrefix(stored.Child("group").Value())   // invalid if there is no such tree
	source, _ := config.ParsePrefix(stored.Child("source").Value()) // invalid if the tree has none
	mode, fixed := config.EgressMode(stored.Child("egress-mode").Value()), stored.Child("fixed-egresses").Values()
	if mode == "" && group == inFile.Group && source == inFile.Source {
		mode, fixed = inFile.EgressMode, inFile.FixedEgresses
		ops = append(ops, gnmiclient.Update(path("egress-mode"), []byte(strconv.Quote(string(mode)))))
		setNames("fixed-egresses", fixed)
	}
	isJoined := func(name string) bool { return !slices.Contains(fixed, name) }
	if heard && mode == config.EgressesDynamic && slices.ContainsFunc(stored.Child("egresses").Values(), isJoined) {
		setNames("egresses", fixed)
	}
	if len(ops) > 0 { // an apply may be making it static meanwhile, and nothing would restore its egresses
		conditions = append(conditions, extension.Unless(path("egress-mode"), string(config.EgressesStatic)))
	}
	return ops, conditions
}
