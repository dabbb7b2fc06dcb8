package main

import (
	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/base/version"
)

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:     "mrh-nos",
		Short:   "Stateless IPv6 multicast: the ingress writes the tree into the packet",
		Example: "  mrh-nos demo\n  mrh-nos trace examples/topologies/ring.yaml --ingress paris --egresses all",
		Version: version.String(),

		SilenceErrors: true,
		SilenceUsage:  true,
	}
	for _, g := range []struct {
		id, title string
		commands  []*cobra.Command
	}{
		{"run", "Run nodes (Linux):", nodeCommands()},
		{"operate", "Operate running nodes:", append(configurationCommands(), controllerCommand(), drainCommand(), showCommand(), pingCommand(), viewCommand(), exportCommand())},
		{"offline", "Work offline:", offlineCommands()},
	} {
		if len(g.commands) > 0 {
			root.AddGroup(&cobra.Group{ID: g.id, Title: g.title})
		}
		for _, cmd := range g.commands {
			cmd.GroupID = g.id
			root.AddCommand(cmd)
		}
	}
	return root
}
