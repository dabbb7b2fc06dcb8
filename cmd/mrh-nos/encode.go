package main

import "github.com/spf13/cobra"

func encodeCommand() *cobra.Command {
	var flags treeFlags
	cmd := &cobra.Command{
		Use:   "encode TOPOLOGY [--tree NAME] [--ingress NODE] [--egresses A,B]",
		Short: "Show the headers that an ingress sends for a tree",
		Long: `Show each packet that the ingress sends for one datagram, with its routing
header in hex and field by field.`,
		Example: `  mrh-nos encode examples/topologies/paths.yaml --tree news
  mrh-nos encode examples/topologies/ring.yaml --ingress paris --egresses all --json`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return runEncode(cmd, &flags, args[0]) },
	}
	flags.register(cmd, treeSchemeUsage)
	return cmd
}

func runEncode(cmd *cobra.Command, flags *treeFlags, file string) error {
	w, err := flags.open(cmd, &file)
	if err != nil {
		return err
	}
	defer w.close()
	tree, err := flags.tree(w.topology)
	if err != nil {
		return err
	}
	scheme, err := flags.openScheme(cmd, w, tree.Scheme)
	if err != nil {
		return err
	}
	encoding, err := scheme.Encode(cmd.Context(), tree)
	if err != nil {
		return err
	}
	w.progress.clear()
	explainNoEgress(cmd, tree)
	return flags.print(cmd, encoding)
}
