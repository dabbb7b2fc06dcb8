package main

import (
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/ping"
)

func pingCommand() *cobra.Command {
	var (
		targets nodeFlags
		req     ping.Request
		asJSON  bool
	)
	cmd := &cobra.Command{
		Use:   "ping [--tree NAME | --group ADDRESS]",
		Short: "Send probes down a running tree, and locate where they are lost",
		Long: `Have a tree's ingress send probes with the tree's own headers, then ask every node
what it saw. For an egress that missed some, name the last node that saw them
all. Probes never reach a customer's host. The nodes are those of a lab (by
default the lab named ` + defaultLab + `), or of --topology. With --target or --node, or on
a router, that one node is the ingress, and the others answer through it.`,
		Example: "  mrh-nos ping\n  mrh-nos ping --group 239.1.1.1 --ingress paris\n  mrh-nos ping --tree tv --topology network.yaml --tls-ca nodes.pem --username admin",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if req.Count < 1 || req.Count > 100 {
				return usagef("--count must be from 1 to 100")
			}
			if req.Group.IsValid() && !req.Group.IsMulticast() {
				return usagef("--group: %s is not a multicast address", req.Group)
			}
			if req.Source.IsValid() && !req.Group.IsValid() {
				return usagef("--source needs --group")
			}
			_, nodes, err := targets.openFleet(cmd)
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
	flags.TextVar(&req.Group, "group", netip.Addr{}, "probe where this multicast `address` would go, in place of a tree")
	flags.TextVar(&req.Source, "source", netip.Addr{}, "the `address` of the group's sender (default: the only one, else any)")
	flags.StringVar(&req.Ingress, "ingress", "", "the `node` that it starts at, if several have such a tree")
	flags.IntVar(&req.Count, "count", 3, "how many probes to send")
	flags.DurationVar(&req.Wait, "wait", time.Second, "how long they may take")
	registerJSON(cmd, &asJSON)
	cmd.MarkFlagsMutuallyExclusive("tree", "group")
	return cmd
}
