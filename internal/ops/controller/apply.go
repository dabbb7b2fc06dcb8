// Package controller is the path computation element (PCE) of the drafts, and
// reaches nodes only over gNMI. Apply gives nodes the configuration of a topology,
// and Run adapts it to failed links and to the groups that hosts join.
package controller

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// A Client is the part of a [gnmiclient.Client] that this package uses.
type Client interface {
	fleet.Getter
	GetConfig(ctx context.Context, paths ...string) (*datatree.Node, error)
	Set(ctx context.Context, ops ...gnmiclient.Op) error
	SetWith(ctx context.Context, extensions []*gnmi_ext.Extension, ops ...gnmiclient.Op) error
	WatchData(ctx context.Context, paths []string, changed func(*datatree.Node)) error
	Conn() *grpc.ClientConn
	Close() error
}

// A Difference is a part of a node's configuration that the topology changes.
// Its values are JSON, and empty where the part is absent.
type Difference struct {
	Path, Old, New string
}

// Apply sets the [ownedLeaves] of each node to what the topology says, and returns
// what differed. A node that needs no change gets no Set, nor does any in a dry run.
func Apply[C Client](ctx context.Context, t *topology.Topology, nodes map[string]C, dryRun bool) ([]fleet.Result[[]Difference], error) {
	if err := checkFleet(t, nodes); err != nil {
		return nil, err
	}
	network, err := t.Network(repairedLinks(ctx, t, nodes)...)
	if err != nil {
		return nil, err
	}
	return fleet.Ask(ctx, nodes, func(ctx context.Context, node string, client C) ([]Difference, error) {
		have, err := client.GetConfig(ctx, "/mrh")
		if err != nil {
			return nil, err
		}
		return configure(ctx, t, network.Config(node), have, client, dryRun)
	}), nil
}

// repairedLinks returns the links that a controller has routed around and that
// are still down or drained, so that Apply does not send traffic over them again.
func repairedLinks[C Client](ctx context.Context, t *topology.Topology, nodes map[string]C) (down []int) {
	reports := map[string]*gen.Mrh_Mrh{}
	for _, r := range fleet.Read(ctx, nodes, "/mrh/links/link/state/oper-status", "/mrh/links/link/config", "/mrh/domain/nodes/node/links/link/config/enabled") {
		reports[r.Node] = r.Value // a node that fails here is reported when it is configured
	}
	for i, l := range t.Links {
		avoided := func(report *gen.Mrh_Mrh) bool {
			return !report.GetDomain().GetNodes().GetNode(l.A.Node).GetLinks().GetLink(uint16(l.A.Number)).GetConfig().GetEnabled()
		}
		if (isUnfit(l.A, reports) || isUnfit(l.B, reports)) && slices.ContainsFunc(slices.Collect(maps.Values(reports)), avoided) {
			down = append(down, i)
		}
	}
	return down
}

// isUnfit reports whether a link is down or drained at one end.
func isUnfit(e topology.End, reports map[string]*gen.Mrh_Mrh) bool {
	l := reports[e.Node].GetLinks().GetLink(uint16(e.Number))
	status := l.GetState().GetOperStatus()
	return l.GetConfig().GetDrained() || status != gen.Mrh_OperStatus_UNSET && status != gen.Mrh_OperStatus_up
}

// checkFleet fails unless the running nodes are exactly the topology's routers.
func checkFleet[C Client](t *topology.Topology, nodes map[string]C) error {
	routers := 0
	for _, n := range t.Nodes {
		if n.Role == config.RoleClient {
			continue
		}
		routers++
		if _, running := nodes[n.Name]; !running {
			return fmt.Errorf("%s: there is no running node %q", t.Name, n.Name)
		}
	}
	if routers != len(nodes) {
		return errors.New(t.Name + " lacks some of the running nodes")
	}
	return nil
}

// configure gives one node the owned part of c, in one Set.
func configure(ctx context.Context, t *topology.Topology, c *config.Config, have *datatree.Node, client Client, dryRun bool) ([]Difference, error) {
	c = keepJoinedEgresses(t, c, have)
	if err := checkRanges(ctx, c, client); err != nil {
		return nil, err
	}
	if err := dropUnknownModes(ctx, c, client); err != nil {
		return nil, err
	}
	want, err := yangconv.Encode(c)
	if err != nil {
		return nil, err
	}
	differences, deletes := compare(have, want)
	if dryRun || len(differences) == 0 {
		return differences, nil
	}
	// Not a replace, which would also remove the leaves that are not owned.
	return differences, client.Set(ctx, append(deletes, gnmiclient.Update("/", want.AppendJSON(nil)))...)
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

// keepJoinedEgresses returns c, with the egresses that a controller has added to its dynamic trees.
func keepJoinedEgresses(t *topology.Topology, c *config.Config, have *datatree.Node) *config.Config {
	running := map[string][]string{}
	for _, tree := range have.Child("mrh", "trees", "tree").Entries() {
		running[tree.Value()] = tree.Child("config", "egresses").Values()
	}
	dynamic, isEdge := map[string]bool{}, map[string]bool{}
	for _, tree := range t.Trees {
		dynamic[tree.Name] = tree.Dynamic
	}
	for _, n := range t.Nodes {
		isEdge[n.Name] = n.Role == config.RoleEdge
	}
	kept := *c
	kept.Trees = slices.Clone(c.Trees)
	for i, tree := range c.Trees {
		if !dynamic[tree.Name] || tree.IsDynamicRange() {
			continue
		}
		// Keep the node's order, so that the same egresses are no difference.
		joined := *tree
		joined.Egresses = slices.DeleteFunc(slices.Clone(running[tree.Name]), func(name string) bool {
			return !isEdge[name] && !slices.Contains(tree.Egresses, name)
		})
		for _, name := range tree.Egresses {
			if !slices.Contains(joined.Egresses, name) {
				joined.Egresses = append(joined.Egresses, name)
			}
		}
		kept.Trees[i] = &joined
	}
	return &kept
}
