package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/ops/export"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

func exportCommand() *cobra.Command {
	var f nodeFlags
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Print the network that a running node knows as a topology file",
		Long: `Print the nodes and links that one node knows, with their indexes, addresses,
link numbers and interfaces, and that node's trees. The node is this machine's,
or the one at --target, or the --node of a lab or of a --topology.`,
		Example: "  mrh-nos export > network.yaml",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := f.dialNode(cmd)
			if err != nil {
				return err
			}
			defer client.Close()
			ctx, cancel := context.WithTimeout(cmd.Context(), fleet.Timeout)
			defer cancel()
			text, warnings, err := export.Topology(ctx, client)
			if err != nil {
				return err
			}
			printWarnings(cmd, warnings)
			_, err = cmd.OutOrStdout().Write(text)
			return err
		},
	}
	f.register(cmd)
	return cmd
}
