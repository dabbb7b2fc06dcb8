package main

import "github.com/spf13/cobra"

func pluginCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "plugin",
		Short: "List scheme plugins, and test one for conformance",
		Example: `  mrh-nos plugin list
  mrh-nos plugin check ./mrh-plugin-bier`,
	}
	return withSubcommands(cmd, pluginListCommand(), pluginCheckCommand())
}
