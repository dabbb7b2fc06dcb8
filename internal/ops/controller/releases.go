package controller

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// The controller of earlier releases stores failed links and joins in the nodes' configuration.
// This file keeps those while they are needed, and fits a configuration to an earlier release's node.

// repairedLinks returns the links that such a controller has routed around and that
// are still down or drained, so that Apply does not send traffic over them again.
func (s survey) repairedLinks(t *topology.Topology) (down []int) {
	unfit, avoided := map[end]bool{}, map[end]bool{}
	for _, r := range s {
		for _, l := range r.config.Links {
			status := r.state.GetLinks().GetLink(uint16(l.Number)).GetState().GetOperStatus()
			drained := r.stored.Child("mrh", "links", "link").Entry(strconv.Itoa(int(l.Number))).Child("config", "drained").Value()
			unfit[end{r.name, l.Number}] = drained == "true" || status != gen.Mrh_OperStatus_UNSET && status != gen.Mrh_OperStatus_up
		}
		for _, e := range r.disabledEnds() {
			avoided[e] = true
		}
	}
	for i, l := range t.Links {
		if a, b := (end{l.A.Node, l.A.Number}), (end{l.B.Node, l.B.Number}); avoided[a] && (unfit[a] || unfit[b]) {
			down = append(down, i)
		}
	}
	return down
}

// An end is a link as one of its nodes numbers it.
type end struct {
	node   string
	number sdk.LinkNumber
}

func (r *report) disabledEnds() (ends []end) {
	for _, n := range r.config.Domain {
		for _, l := range n.Links {
			if l.Disabled {
				ends = append(ends, end{n.Name, l.Number})
			}
		}
	}
	return ends
}

// keepJoinedEgresses adds the egresses that such a controller has stored to c's dynamic trees, and reports
// whether there are any. With keepAll, the controller is taken to run, and to remove those that have not joined.
func (r *report) keepJoinedEgresses(c *config.Config, keepAll bool) (found bool) {
	isEdge := map[string]bool{}
	for _, n := range c.Domain {
		isEdge[n.Name] = n.Role == config.RoleEdge
	}
	for i, tree := range c.Trees {
		stored := r.storedTrees().Entry(tree.Name).Child("config")
		if tree.EgressMode != config.EgressesDynamic || tree.HasPrefix() || !keepAll && stored.Child("egress-mode").Value() == string(config.EgressesStatic) {
			continue
		}
		// Keep the node's order, so that the same egresses are no difference.
		joined := *tree
		joined.Egresses = slices.DeleteFunc(slices.Clone(stored.Child("egresses").Values()), func(name string) bool {
			wasFixed := slices.Contains(stored.Child("fixed-egresses").Values(), name)
			return !slices.Contains(tree.Egresses, name) && (!isEdge[name] || wasFixed && !keepAll)
		})
		for _, name := range tree.Egresses {
			if !slices.Contains(joined.Egresses, name) {
				joined.Egresses = append(joined.Egresses, name)
			}
		}
		c.Trees[i], found = &joined, found || len(joined.Egresses) > len(tree.Egresses)
	}
	return found
}

// checkRanges refuses a tree with a prefix if the node's release has none, since the node would blame the file.
func checkRanges(ctx context.Context, c *config.Config, client Client) error {
	i := slices.IndexFunc(c.Trees, (*config.Tree).HasPrefix)
	if i < 0 {
		return nil
	}
	// Flows came into the model together with prefixes.
	_, err := client.GetConfig(ctx, "/mrh/flows")
	if status.Code(err) == codes.Unimplemented {
		return fmt.Errorf("tree %q: the node's release takes no prefix as a group or source; upgrade it, or start the tree at another node", c.Trees[i].Name)
	}
	return err
}

// dropUnknownModes removes the trees' egress modes if the node's release would refuse them.
func dropUnknownModes(ctx context.Context, c *config.Config, client Client) error {
	if len(c.Trees) == 0 {
		return nil
	}
	_, err := client.GetConfig(ctx, yangconv.Path("trees", "tree", c.Trees[0].Name, "config", "egress-mode").String())
	if status.Code(err) != codes.Unimplemented {
		return err
	}
	for i, tree := range c.Trees {
		c.Trees[i] = new(*tree)
		c.Trees[i].EgressMode, c.Trees[i].FixedEgresses = "", nil
	}
	return nil
}
