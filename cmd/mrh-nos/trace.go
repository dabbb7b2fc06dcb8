package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline/pcap"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline/svg"
)

type traceFlags struct {
	treeFlags
	at, header, svg string
}

func traceCommand() *cobra.Command {
	var flags traceFlags
	cmd := &cobra.Command{
		Use:   "trace TOPOLOGY ([--tree NAME] [--ingress NODE] [--egresses A,B] | --at NODE --header HEX)",
		Short: "Follow a packet through a topology, hop by hop",
		Long: `Follow one packet from a tree's ingress, or from the node at which a given header
arrives. The plugins of a running node make every decision.

A tree that does not reach each egress exactly once is a failure. For a given
header, a drop is reported and is not a failure.`,
		Example: `  mrh-nos trace examples/topologies/paths.yaml --tree news --svg news.svg
  mrh-nos trace examples/topologies/paths.yaml --at south --header 29010704010000000000000008828c90`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return flags.run(cmd, args[0]) },
	}
	flags.register(cmd, treeSchemeUsage+"; a header's routing type also tells it")
	cmd.Flags().StringVar(&flags.at, "at", "", "`node` at which the header arrives")
	cmd.Flags().StringVar(&flags.header, "header", "", "the routing header in `hex`")
	cmd.Flags().StringVar(&flags.svg, "svg", "", "also draw the network and the tree in this `file`")
	cmd.MarkFlagsRequiredTogether("at", "header")
	for _, name := range []string{"tree", "ingress", "egresses"} {
		cmd.MarkFlagsMutuallyExclusive(name, "header")
	}
	return cmd
}

func (f *traceFlags) run(cmd *cobra.Command, file string) error {
	header, err := pcap.ParseHex(f.header)
	if err != nil {
		return usagef("--header: %v", err)
	}
	if sameFile(file, f.svg) {
		return usagef("--svg would overwrite the topology")
	}
	w, err := f.open(cmd, &file)
	if err != nil {
		return err
	}
	defer w.close()
	if !cmd.Flags().Changed("header") {
		return f.traceTree(cmd, w)
	}
	return f.traceHeader(cmd, w, header)
}

func (f *traceFlags) traceTree(cmd *cobra.Command, w *workspace) error {
	tree, err := f.tree(w.topology)
	if err != nil {
		return err
	}
	scheme, err := f.openScheme(cmd, w, tree.Scheme)
	if err != nil {
		return err
	}
	trace, err := scheme.Trace(cmd.Context(), tree)
	if err != nil {
		return err
	}
	if err := f.report(cmd, w, trace); err != nil {
		return err
	}
	explainNoEgress(cmd, tree)
	return trace.Check(tree)
}

func (f *traceFlags) traceHeader(cmd *cobra.Command, w *workspace, header []byte) error {
	byType := ""
	if len(header) > 2 {
		byType = w.catalog.ByRoutingType(header[2])
	}
	if byType == "" && f.scheme == "" {
		return usagef("the header does not have the routing type of any scheme")
	}
	scheme, err := f.openScheme(cmd, w, byType)
	if err != nil {
		return err
	}
	trace, err := scheme.TraceHeader(cmd.Context(), topology.CleanName(f.at), header)
	if err != nil {
		return err
	}
	return f.report(cmd, w, trace)
}

func (f *traceFlags) report(cmd *cobra.Command, w *workspace, trace *offline.Trace) error {
	w.progress.clear()
	if f.svg != "" {
		if err := os.WriteFile(f.svg, svg.SVG(w.topology, trace), 0o666); err != nil {
			return err
		}
	}
	return f.print(cmd, trace)
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
