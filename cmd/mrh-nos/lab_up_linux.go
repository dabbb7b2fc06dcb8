package main

import (
	"cmp"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline"
)

// largeLab is the number of nodes from which a lab saves memory, and shows its progress even without a terminal.
const largeLab = 20

type labUpFlags struct {
	treeFlags
	group      string
	lab        lab.Options
	supervisor bool
}

func labUpCommand(name *labName) *cobra.Command {
	f := labUpFlags{lab: lab.Options{Datapath: forward.Auto}}
	cmd := &cobra.Command{
		Use:   "up TOPOLOGY [--ingress NODE --egresses A,B]",
		Short: "Start a lab, and leave it running",
		Long: `Start a lab with the topology's trees. --ingress and --egresses add one, which is
named after its --group. --scheme, --option and --header-budget are for that tree,
or else for the topology's --tree.`,
		Example: `  mrh-nos lab up examples/topologies/ring.yaml --name ring
  mrh-nos lab up Abilene.gml --ingress Seattle --egresses all --scheme rbs`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			t, err := f.file.Load(args[0])
			if err != nil {
				return err
			}
			if err := f.editTopology(cmd, t); err != nil {
				return err
			}
			if err := f.checkSchemes(cmd, t); err != nil {
				return err
			}
			if f.supervisor {
				return f.supervise(cmd, t, name)
			}
			if f.lab.Discover && (len(t.Trees)+len(t.Schemes) > 0 || slices.ContainsFunc(t.Links, func(l topology.Link) bool { return l.Cost != 1 || l.ReverseCost != 1 })) {
				t.Warnings = append(t.Warnings, "with --discover, the nodes get none of the file's trees, schemes and costs")
			}
			printWarnings(cmd, t.Warnings)
			if err := startSupervisor(cmd, t); err != nil {
				return err
			}
			return printLab(cmd, name, f.json)
		},
	}
	f.register(cmd, treeSchemeUsage)
	flags := cmd.Flags()
	flags.StringVar(&f.group, "group", "239.1.1.1", "multicast `address` or prefix of the tree that --ingress adds")
	flags.Var(&f.lab.Datapath, "datapath", "where packets are forwarded; auto is the kernel's where eBPF is allowed")
	flags.BoolVar(&f.lab.Controller, "controller", false, "also run a controller, which configures a router that comes up empty")
	flags.BoolVar(&f.lab.Discover, "discover", false, "only cable the routers, and let them find each other and carry every group")
	flags.BoolVar(&f.lab.LowMemory, "low-memory", false, fmt.Sprintf("run the nodes with --low-memory (default: from %d nodes)", largeLab))
	flags.BoolVar(&f.supervisor, "supervisor", false, "be the process that starts and stops the lab's nodes")
	_ = flags.MarkHidden("supervisor") // the flag exists
	cmd.MarkFlagsRequiredTogether("ingress", "egresses")
	cmd.MarkFlagsMutuallyExclusive("tree", "ingress")
	for _, flag := range []string{"controller", "ingress", "tree", "scheme", "option", "header-budget"} {
		cmd.MarkFlagsMutuallyExclusive("discover", flag)
	}
	return cmd
}

// editTopology adds the command line's tree, and sets its scheme or that of the file's tree.
func (f *labUpFlags) editTopology(cmd *cobra.Command, t *topology.Topology) error {
	group, err := config.ParsePrefix(f.group)
	var tree *topology.Tree
	switch {
	case err != nil || !config.IsGroupPrefix(group):
		return usagef("--group: %q is not a multicast address or prefix", f.group)
	case f.ingress != "":
		if tree, err = f.tree(t); err == nil {
			tree.Name, tree.Group = fib.FormatPrefix(group), group
			tree, err = addTree(t, *tree)
		}
	case cmd.Flags().Changed("group"):
		return usagef("--group needs --ingress and --egresses")
	case slices.ContainsFunc([]string{"tree", "scheme", "option", "header-budget"}, cmd.Flags().Changed):
		tree, err = f.baseTree(t)
	}
	if tree == nil || err != nil {
		return err
	}
	tree.Scheme = cmp.Or(f.scheme, tree.Scheme)
	if len(f.options) > 0 || f.budget != 0 {
		entry := schemeEntry(t, tree.Scheme)
		*entry = f.settings(*entry)
	}
	return nil
}

func addTree(t *topology.Topology, tree topology.Tree) (*topology.Tree, error) {
	tree.Egresses = slices.Compact(slices.Sorted(slices.Values(tree.Egresses)))
	for _, name := range append([]string{tree.Ingress}, tree.Egresses...) {
		if t.Node(name) == nil {
			return nil, fmt.Errorf("%s has no node %q%s", t.Name, name, suggest.Among(name, t.Nodes, func(n topology.Node) string { return n.Name }))
		}
	}
	switch {
	case t.Node(tree.Ingress).Role != config.RoleEdge:
		return nil, fmt.Errorf("the ingress %q is not an edge node", tree.Ingress)
	case t.Tree(tree.Name) != nil:
		return nil, fmt.Errorf("%s has a tree %q already: choose another --group", t.Name, tree.Name)
	}
	t.Trees = append(t.Trees, tree)
	return &t.Trees[len(t.Trees)-1], nil
}

// checkSchemes finds an unknown scheme before any router starts, and enables one that only --plugin-dir has.
func (f *labUpFlags) checkSchemes(cmd *cobra.Command, t *topology.Topology) error {
	host, err := pluginhost.New(pluginhost.Config{Dir: f.pluginDir})
	if err != nil {
		return err
	}
	defer host.Close()
	catalog, err := offline.NewCatalog(cmd.Context(), host, t.Schemes)
	if err != nil {
		return err
	}
	for _, tree := range t.Trees {
		entry, err := catalog.Entry(tree.Scheme)
		if err != nil {
			return fmt.Errorf("tree %q: %w", tree.Name, err)
		}
		if !bundled.Has(entry.Plugin) {
			*schemeEntry(t, entry.Name) = entry
		}
	}
	return nil
}

// schemeEntry returns a scheme's entry in the topology, which it adds if there is none.
func schemeEntry(t *topology.Topology, name string) *config.Scheme {
	i := slices.IndexFunc(t.Schemes, func(s config.Scheme) bool { return s.Name == name })
	if i < 0 {
		i, t.Schemes = len(t.Schemes), append(t.Schemes, config.Scheme{Name: name})
	}
	return &t.Schemes[i]
}

// startSupervisor runs this command line again in the background, and waits until the lab is up.
func startSupervisor(cmd *cobra.Command, t *topology.Topology) error {
	progress := newProgressLine(cmd.ErrOrStderr())
	defer progress.clear()
	return lab.Detach(cmd.Context(), append([]string{"--supervisor=true"}, os.Args[1:]...), func(step string) {
		if progress.terminal || len(t.Nodes) >= largeLab {
			progress.printf("%s", step)
		}
	})
}

func (f *labUpFlags) supervise(cmd *cobra.Command, t *topology.Topology, name *labName) (err error) {
	o := f.lab
	o.Name, o.PluginDir, o.File, o.Progress = string(*name), f.pluginDir, f.file.Options, lab.ReportProgress
	if !cmd.Flags().Changed("low-memory") {
		o.LowMemory = len(t.Nodes) >= largeLab
	}
	if o.Executable, err = os.Executable(); err != nil {
		return err
	}
	running, err := lab.Start(cmd.Context(), t, o)
	if err != nil {
		return err
	}
	defer running.Close()
	if err := lab.Detached(); err != nil {
		return err
	}
	<-cmd.Context().Done()
	return nil
}
