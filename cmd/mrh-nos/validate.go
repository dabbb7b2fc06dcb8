package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
)

func validateCommand() *cobra.Command {
	var flags offlineFlags
	cmd := &cobra.Command{
		Use:   "validate FILE",
		Short: "Check a node's configuration file, or a topology",
		Long: `Run the checks of a Set on a node's configuration in JSON or YAML, or check a
topology of any format. Real plugins encode the trees. Only whether the network
devices exist is left to the nodes.`,
		Example: "  mrh-nos validate examples/node.yaml\n  mrh-nos validate examples/topologies/paths.yaml",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path := args[0]
			data, err := textfile.Read(path, yangconv.MaxFileSize)
			if err != nil {
				return err
			}
			if topology.Resembles(path, data) {
				return validateTopology(cmd, &flags, path, data)
			}
			if err := validateConfig(cmd, flags.pluginDir, data); err != nil {
				return textfile.InFile(path, err)
			}
			return nil
		},
	}
	registerPluginDir(cmd, &flags.pluginDir)
	flags.file.register(cmd)
	return cmd
}

func validateConfig(cmd *cobra.Command, pluginDir string, data []byte) error {
	document, err := yangconv.Parse(data)
	if err != nil {
		return err
	}
	c, err := new(yangconv.Decoder).Decode(document)
	if err != nil {
		return err
	}
	host, err := pluginhost.New(pluginhost.Config{Dir: pluginDir})
	if err != nil {
		return err
	}
	defer host.Close()
	trees, err := compile.Check(cmd.Context(), host, c)
	if err != nil {
		return err
	}
	for _, t := range trees {
		// With nift-from-routes the NIFT is empty here, so the warning would be false.
		if reason := t.Degraded; reason != "" && !c.Node.NIFTFromRoutes {
			printWarnings(cmd, []string{terminal.Safe(fmt.Sprintf("tree %q: %s", t.Name, reason))})
		}
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "valid: interfaces %d, links %d, NIFT entries %d, domain nodes %d, trees %d\n",
		len(c.Interfaces), len(c.Links), len(c.NIFT), len(c.Domain), len(c.Trees))
	return err
}

func validateTopology(cmd *cobra.Command, flags *offlineFlags, path string, data []byte) error {
	t, err := flags.file.Parse(path, data)
	if err != nil {
		return err
	}
	printWarnings(cmd, t.Warnings)
	w, err := flags.newWorkspace(cmd, t)
	if err != nil {
		return err
	}
	defer w.close()
	if err := w.network.Validate(cmd.Context(), w.host, w.catalog); err != nil {
		return textfile.InFile(path, err)
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "valid topology: nodes %d, links %d, LANs %d, trees %d\n", len(t.Nodes), len(t.Links), len(t.LANs), len(t.Trees))
	return err
}
