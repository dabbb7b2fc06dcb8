package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/controller"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline"
)

func configurationCommands() []*cobra.Command {
	return []*cobra.Command{applyCommand(), historyCommand()}
}

func applyCommand() *cobra.Command {
	var (
		targets   targetFlags
		dryRun    bool
		pluginDir string
	)
	cmd := &cobra.Command{
		Use:   "apply TOPOLOGY",
		Short: "Configure running nodes from a topology file",
		Long: `Check the whole topology, and then give each node what it says, in one gNMI Set.
Nodes that already have it are left alone, and a node that fails does not stop the
others. Running nodes keep the indexes, addresses and link numbers that the file
does not set, and the settings that a topology has no key for.`,
		Example: `  mrh-nos apply network.yaml --tls-ca nodes.pem --username admin --dry-run
  mrh-nos apply examples/topologies/ring.yaml --lab default`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			t, nodes, err := targets.open(cmd, args[0])
			if err != nil {
				return err
			}
			defer nodes.Close()
			plan, err := controller.NewPlan(cmd.Context(), t, nodes)
			if err != nil {
				return err
			}
			if err := checkTrees(cmd, plan.Topology, pluginDir); err != nil {
				return textfile.InFile(t.Name, err)
			}
			printWarnings(cmd, plan.Warnings)
			results := plan.Apply(cmd.Context(), dryRun)
			for _, r := range results {
				printApplied(cmd.OutOrStdout(), r, dryRun)
			}
			return fleet.InTopologyTerms(fleet.Failures(results))
		},
	}
	targets.register(cmd)
	registerPluginDir(cmd, &pluginDir)
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show the differences, and change nothing")
	return cmd
}

// checkTrees has this machine's plugins encode the trees, as the nodes' will.
func checkTrees(cmd *cobra.Command, t *topology.Topology, pluginDir string) error {
	host, err := pluginhost.New(pluginhost.Config{Dir: pluginDir})
	if err != nil {
		return err
	}
	defer host.Close()
	unchecked, err := offline.ValidateInstalled(cmd.Context(), host, t)
	for _, scheme := range unchecked {
		printWarnings(cmd, []string{"the scheme " + scheme + " is not installed here, so only the nodes check its trees: give --plugin-dir"})
	}
	return err
}

func printApplied(out io.Writer, r fleet.Result[[]controller.Difference], dryRun bool) {
	name := terminal.Safe(r.Node)
	switch {
	case r.Err != nil:
		fmt.Fprintf(out, "%s: failed\n", name)
	case len(r.Value) == 0:
		fmt.Fprintf(out, "%s: unchanged\n", name)
	case !dryRun:
		fmt.Fprintf(out, "%s: changed\n", name)
	default:
		fmt.Fprintf(out, "%s: would change\n", name)
		printDifferences(out, r.Value)
	}
}

func printDifferences(out io.Writer, differences []controller.Difference) {
	for _, d := range differences {
		if d.Old != "" {
			fmt.Fprintln(out, terminal.Safe("  - "+d.Path+" "+d.Old))
		}
		if d.New != "" {
			fmt.Fprintln(out, terminal.Safe("  + "+d.Path+" "+d.New))
		}
	}
}
