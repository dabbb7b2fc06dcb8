package main

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"slices"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/internal/ops/view"
)

type viewFlags struct {
	nodeFlags
	listen, tree, ingress, pluginDir string
}

func viewCommand() *cobra.Command {
	var f viewFlags
	cmd := &cobra.Command{
		Use:   "view",
		Short: "Serve a live map of the nodes, their links and their trees",
		Long: `Serve a page on loopback, until Ctrl-C, that shows links by state and rate, a chosen
tree, and its header on a chosen link. It subscribes to the nodes, and changes
nothing. They are those of a lab (by default the lab named ` + defaultLab + `), or of --topology.
With --target or --node, or on a router, it shows what that one node knows.`,
		Example: "  mrh-nos view\n  mrh-nos view --topology network.yaml --tls-ca nodes.pem --username admin --tree tv",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	f.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.listen, "listen", "127.0.0.1:9340", "loopback `address` of the page; port 0 takes a free one")
	flags.StringVar(&f.tree, "tree", "", "`name` of the tree to show first")
	flags.StringVar(&f.ingress, "ingress", "", "the `node` that it starts at, if several have a tree of that name")
	registerPluginDir(cmd, &f.pluginDir)
	return cmd
}

func (f *viewFlags) run(cmd *cobra.Command) error {
	if err := view.CheckAddress(f.listen); err != nil {
		return usagef("--listen: %v", err)
	}
	t, nodes, err := f.openFleet(cmd)
	if err != nil {
		return err
	}
	defer nodes.Close()
	name := cmp.Or(f.lab, defaultLab)
	o := view.Options{Title: "Lab " + name, Nodes: nodes, AsHeard: f.isOneNode(cmd)}
	if o.AsHeard {
		o.Title = "As " + slices.Collect(maps.Keys(nodes))[0] + " knows it"
	} else if t != nil {
		o.Title, o.Locations = t.Name, fleet.Locations(t)
	} else if o.Locations, err = labLocations(name); err != nil {
		return err
	}
	if f.tree != "" || f.ingress != "" {
		if f.tree, f.ingress, err = fleet.FindTree(cmd.Context(), nodes, topology.CleanName(f.tree), topology.CleanName(f.ingress)); err != nil {
			return err
		}
	}
	if o.Plugins, err = pluginhost.New(pluginhost.Config{Dir: f.pluginDir}); err != nil {
		return err
	}
	defer o.Plugins.Close()
	listener, err := net.Listen("tcp", f.listen)
	if err != nil {
		return fmt.Errorf("%w; choose another address with --listen", err)
	}
	fmt.Fprintln(cmd.OutOrStdout(), "The map is at", view.URL(listener.Addr(), f.ingress, f.tree))
	return view.Serve(cmd.Context(), listener, o)
}
