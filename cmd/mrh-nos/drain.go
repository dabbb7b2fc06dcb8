package main

import (
	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/controller"
)

func drainCommand() *cobra.Command {
	var (
		targets nodeFlags
		undo    bool
	)
	cmd := &cobra.Command{
		Use:   "drain NODE NODE",
		Short: "Move traffic off a link",
		Long: `Mark the links between two routers as drained. The nodes then move every stream
that has another way. The mark is stored at both ends, and stays until --undo.
With --target or --node, or on a router, it is stored at that one end.`,
		Example: `  mrh-nos drain paris brussels
  mrh-nos drain pe1 p1 --undo --topology network.yaml --tls-ca nodes.pem --username admin`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			_, nodes, err := targets.openFleet(cmd)
			if err != nil {
				return err
			}
			defer nodes.Close()
			return controller.Drain(cmd.Context(), nodes, topology.CleanName(args[0]), topology.CleanName(args[1]), !undo)
		},
	}
	targets.register(cmd)
	cmd.Flags().BoolVar(&undo, "undo", false, "put the links back in use")
	return cmd
}
