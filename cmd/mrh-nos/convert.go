package main

import (
	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/mrh/topology/graphfile"
)

func convertCommand() *cobra.Command {
	var file topologyFlags
	cmd := &cobra.Command{
		Use:   "convert TOPOLOGY",
		Short: "Print a topology of any format as YAML, ready for editing",
		Long: `Print a topology as mrh-nos YAML, which gives the same network with no --cost.
TOPOLOGY is ` + graphfile.Formats + `.`,
		Example: "  mrh-nos convert backbone.graphml --cost weight > network.yaml",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			t, text, err := file.Convert(args[0])
			if err != nil {
				return err
			}
			printWarnings(cmd, t.Warnings)
			_, err = cmd.OutOrStdout().Write(text)
			return err
		},
	}
	file.register(cmd)
	return cmd
}
