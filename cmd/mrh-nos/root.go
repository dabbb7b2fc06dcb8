package main

import "github.com/spf13/cobra"

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "mrh-nos",
		Short:         "Stateless IPv6 multicast: the ingress writes the tree into the packet",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(encodeCommand(), traceCommand(), compareCommand(), decodeCommand())
	root.AddCommand(pluginCommand())
	root.AddCommand(passwdCommand())
	return root
}
