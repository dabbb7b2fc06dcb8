package ping

import (
	"context"
	"fmt"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A route is the way that packets should take to one egress. Its path starts at
// the ingress, and ends before the egress if a node has no next hop.
type route struct {
	egress *config.DomainNode
	path   []string
}

// readTree returns a tree, and its ingress's name and domain, with the egresses and links that are in effect.
func readTree(ctx context.Context, ingress *gnmiclient.Client, name string) (*config.Config, *config.Tree, error) {
	stored, err := ingress.GetData(ctx, "/mrh/node/state", "/mrh/domain", yangconv.Path("trees", "tree", name).String())
	if err != nil {
		return nil, nil, err
	}
	c, err := fleet.InEffect(stored)
	if err != nil {
		return nil, nil, err
	}
	i := slices.IndexFunc(c.Trees, func(t *config.Tree) bool { return t.Name == name })
	if i < 0 {
		return nil, nil, fmt.Errorf("no tree %q starts here", name)
	}
	return c, c.Trees[i], nil
}

// expectedPaths reads the routes of a tree from the running nodes, not from a file that may be outdated.
func expectedPaths(ctx context.Context, nodes fleet.Fleet, ingress string, c *config.Config, tree *config.Tree) ([]route, error) {
	if len(tree.Egresses) == 0 {
		return nil, nil
	}
	network, err := spf.New(c.Domain)
	if err != nil {
		return nil, err
	}
	state, err := nodes[ingress].Get(ctx, yangconv.Path("schemes", "scheme", tree.Scheme, "state").String())
	if err != nil {
		return nil, err
	}

	known, _ := network.KnownPart(c.Node.Name, tree)
	var pathTo func(*config.DomainNode) []string
	if state.GetMrh().GetSchemes().GetScheme(tree.Scheme).GetState().GetBestEffort() {
		pathTo = followNIFTs(fleet.Read(ctx, nodes, "/mrh/nift"), network, ingress)
	} else if pathTo, err = followTree(ctx, nodes[ingress], network, c.Node.Name, known); err != nil {
		return nil, err
	}
	var routes []route
	for _, egress := range tree.Egresses {
		if n := network.Node(egress); n == nil {
			routes = append(routes, route{&config.DomainNode{Name: egress}, []string{ingress}})
		} else if egress != c.Node.Name {
			routes = append(routes, route{n, pathTo(n)})
		}
	}
	return routes, nil
}

// partnerOf returns the other tree of a disjoint pair, with its name alone, or nil. It reads
// one leaf of the other trees, of which there may be thousands.
func partnerOf(ctx context.Context, client *gnmiclient.Client, tree *config.Tree) (*config.Tree, error) {
	if tree.DisjointFrom != "" {
		return &config.Tree{Name: tree.DisjointFrom}, nil
	}
	root, err := client.Get(ctx, "/mrh/trees/tree/config/disjoint-from")
	if status.Code(err) == codes.Unimplemented { // an older node, which has no pairs
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	for name, other := range root.GetOrCreateMrh().GetOrCreateTrees().Tree {
		if other.GetConfig().GetDisjointFrom() == tree.Name {
			return &config.Tree{Name: name}, nil
		}
	}
	return nil, nil
}

func followTree(ctx context.Context, client *gnmiclient.Client, network *spf.Domain, ingress string, tree *config.Tree) (func(*config.DomainNode) []string, error) {
	partner, err := partnerOf(ctx, client, tree)
	if err != nil {
		return nil, err
	}
	computed, err := network.TreeWithPartner(ingress, tree, partner, sdk.Info{NeedsLinks: true}, nil)
	if err != nil {
		return nil, err
	}
	paths := map[string][]string{}
	var walk func(n *sdk.Node, path []string)
	walk = func(n *sdk.Node, path []string) {
		paths[n.Name] = slices.Concat(path, []string{n.Name})
		for _, b := range n.Branches {
			walk(b.To, paths[n.Name])
		}
	}
	walk(computed.Root, nil)
	return func(egress *config.DomainNode) []string {
		if path, ok := paths[egress.Name]; ok {
			return path
		}
		return paths[ingress]
	}, nil
}

// followNIFTs goes by the tables that have been read. Any other node's is the one that the domain implies.
func followNIFTs(tables []fleet.Result[*gen.Mrh_Mrh], network *spf.Domain, ingress string) func(*config.DomainNode) []string {
	nifts := map[string]*gen.Mrh_Mrh_Nift{}
	for _, r := range tables {
		nifts[r.Node] = r.Value.GetNift()
	}
	nextHop := func(from string, egress sdk.NodeIndex) sdk.NodeIndex {
		if nift, read := nifts[from]; read {
			return sdk.NodeIndex(nift.GetEntry(uint16(egress)).GetState().GetNextHopIndex())
		}
		for _, e := range network.NIFT(from) {
			if e.Index == egress {
				return e.NextHopIndex
			}
		}
		return 0
	}
	return func(egress *config.DomainNode) []string {
		path := []string{ingress}
		for {
			next := network.NodeAt(nextHop(path[len(path)-1], egress.Index))
			if next == nil || slices.Contains(path, next.Name) {
				return path
			}
			path = append(path, next.Name)
		}
	}
}
