package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/ping"
)

func pingCommand() *cobra.Command {
	var (
		targets      targetFlags
		req          ping.Request
		topologyFile string
		asJSON       bool
	)
	cmd := &cobra.Command{
		Use:   "ping [--tree NAME]",
		Short: "Send probes down a running tree, and locate where they are lost",
		Long: `Have a tree's ingress send probes with the tree's own headers, then ask every node
what it saw. For an egress that missed some, name the last node that saw them
all. Probes never reach a customer's host. The nodes are those of a lab (by
default the lab named ` + defaultLab + `), or of --topology.`,
		Example: "  mrh-nos ping\n  mrh-nos ping --tree tv --topology network.yaml --tls-ca nodes.pem --username admin",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if req.Count < 1 || req.Count > 100 {
				return usagef("--count must be from 1 to 100")
			}
			_, nodes, err := targets.open(cmd, topologyFile)
			if err != nil {
				return err
			}
			defer nodes.Close()
			req.Tree, req.Ingress = topology.CleanName(req.Tree), topology.CleanName(req.Ingress)
			report, err := ping.Run(cmd.Context(), nodes, req)
			if err != nil {
				return err
			}
			if err := printResult(cmd, report, asJSON); err != nil {
				return err
			}
			return report.Err()
		},
	}
	targets.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&req.Tree, "tree", "", "`name` of the tree, if there are several")
	flags.StringVar(&req.Ingress, "ingress", "", "the `node` that it starts at, if several have a tree of that name")
	flags.StringVar(&topologyFile, "topology", "", "`file` that gives each node's gnmi target")
	flags.IntVar(&req.Count, "count", 3, "how many probes to send")
	flags.DurationVar(&req.Wait, "wait", time.Second, "how long they may take")
	registerJSON(cmd, &asJSON)
	return cmd
}
