package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

type compareFlags struct {
	treeFlags
	datagramSize uint16
}

func compareCommand() *cobra.Command {
	var flags compareFlags
	cmd := &cobra.Command{
		Use:   "compare TOPOLOGY [--tree NAME] [--ingress NODE] [--egresses A,B]",
		Short: "Compare what a tree costs in each scheme",
		Long: `Trace one datagram in every installed scheme, and set the results beside ingress
replication and BIER (RFC 8296, 256-bit strings), which are computed. With no tree
given, compare each of the topology's, or else a broadcast from its first edge node.

  PACKETS       packets that the ingress sends
  HEADER BYTES  their multicast headers, added up
  LARGEST       the longest multicast header on any link
  COPIES        packets on all links
  OVERHEAD      their outer IPv6 and multicast headers, in bytes
  TOTAL BYTES   the overhead and the datagrams

An --option goes to the schemes that have it.`,
		Example: `  mrh-nos compare examples/topologies/paths.yaml
  mrh-nos compare examples/topologies/ring.yaml --ingress paris --egresses all --datagram-size 200`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return flags.run(cmd, args[0]) },
	}
	flags.register(cmd, "`name` of the only scheme to compare with the baselines")
	cmd.Flags().Uint16Var(&flags.datagramSize, "datagram-size", 1000, "`bytes` in the multicast datagram, with its IP header")
	return cmd
}

type comparisons struct {
	Trees []*offline.Comparison `json:"trees"`
}

func (c comparisons) Text() string {
	var tables []string
	for _, tree := range c.Trees {
		tables = append(tables, tree.Text())
	}
	return strings.Join(tables, "\n")
}

func (f *compareFlags) run(cmd *cobra.Command, file string) error {
	w, err := f.open(cmd, &file)
	if err != nil {
		return err
	}
	defer w.close()
	trees, err := f.trees(cmd, w.topology)
	if err != nil {
		return err
	}
	entries, err := f.entries(w.catalog)
	if err != nil {
		return err
	}
	all, err := w.network.Compare(cmd.Context(), w.host, entries, trees, int(f.datagramSize))
	if err != nil {
		return err
	}
	w.progress.clear()
	if err := f.print(cmd, comparisons{all}); err != nil {
		return err
	}
	for _, c := range all {
		if !slices.ContainsFunc(c.Schemes, func(c offline.Cost) bool { return c.Error == "" }) {
			return fmt.Errorf("no scheme can carry the tree from %q", c.Ingress)
		}
	}
	return nil
}

// trees returns the trees to compare. One with no egresses becomes a broadcast.
func (f *compareFlags) trees(cmd *cobra.Command, t *topology.Topology) (trees []*topology.Tree, err error) {
	edges, components := t.AllEgresses(""), t.Components()
	switch {
	case f.given():
		trees = make([]*topology.Tree, 1)
		if trees[0], err = f.tree(t); err != nil {
			return nil, err
		}
	case len(t.Trees) > 0:
		for _, tree := range t.Trees {
			trees = append(trees, tree.From(cmp.Or(tree.Ingress, bestConnected(edges, components))))
		}
	case len(edges) < 2:
		return nil, errors.New("the topology has no tree, and fewer than two edge nodes")
	default:
		trees = []*topology.Tree{{Ingress: bestConnected(edges, components)}}
	}
	for _, tree := range trees {
		if len(tree.Egresses) > 0 {
			continue
		}
		var cutOff []string
		for _, name := range t.AllEgresses(tree.Ingress) {
			if components[name] == components[tree.Ingress] {
				tree.Egresses = append(tree.Egresses, name)
			} else {
				cutOff = append(cutOff, name)
			}
		}
		if len(cutOff) > 0 && t.Node(tree.Ingress) != nil {
			printWarnings(cmd, []string{fmt.Sprintf("leaving out the edge nodes that %q cannot reach: %d of %d, such as %q", tree.Ingress, len(cutOff), len(edges), cutOff[0])})
		}
	}
	return trees, nil
}

// bestConnected returns the first of the nodes that reach most of the others.
func bestConnected(nodes []string, components map[string]int) string {
	sizes := map[int]int{}
	for _, name := range nodes {
		sizes[components[name]]++
	}
	return slices.MaxFunc(nodes, func(a, b string) int { return cmp.Compare(sizes[components[a]], sizes[components[b]]) })
}

// entries returns the schemes to compare, each with the options that it has.
func (f *compareFlags) entries(catalog *offline.Catalog) ([]config.Scheme, error) {
	if f.scheme != "" {
		entry, err := catalog.Entry(f.scheme)
		return []config.Scheme{f.settings(entry)}, err
	}
	var entries []config.Scheme
	unused := maps.Clone(f.options)
	for _, item := range catalog.Items {
		if item.Entry.Disabled {
			continue
		}
		entry := f.settings(item.Entry)
		for key := range f.options {
			if slices.ContainsFunc(item.Info.Options, func(o sdk.Option) bool { return o.Name == key }) {
				delete(unused, key)
			} else {
				delete(entry.Options, key)
			}
		}
		entries = append(entries, entry)
	}
	if len(unused) > 0 {
		return nil, fmt.Errorf("no scheme has the option %q", slices.Sorted(maps.Keys(unused))[0])
	}
	return entries, nil
}
