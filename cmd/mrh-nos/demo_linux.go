package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/demo"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
)

func demoCommand() *cobra.Command {
	var scheme string
	var cut bool
	o := lab.Options{Name: fmt.Sprintf("demo-%d", os.Getpid()), Datapath: forward.Auto}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Send real multicast through a small lab, and show what happened",
		Long: `Build a lab of real nodes in network namespaces, send a UDP stream through it,
check every receiver, and clean up. It fails on any lost or duplicated datagram.
Without root it runs in a user namespace, on the socket datapath.

With --cut, a link fails under the stream. Local repair and then a new tree get
the stream around it, and the demo prints the new tree and each receiver's gap.`,
		Example: "  mrh-nos demo\n  mrh-nos demo --cut\n  mrh-nos demo --scheme " + bundled.DefaultScheme + " --datapath socket",
		Args:    cobra.NoArgs,
		RunE: privileged(func(cmd *cobra.Command, _ []string) (err error) {
			if o.Executable, err = os.Executable(); err != nil {
				return err
			}
			if cut {
				return demo.Cut(cmd.Context(), cmd.OutOrStdout(), scheme, o)
			}
			return demo.Run(cmd.Context(), cmd.OutOrStdout(), scheme, o)
		}),
	}
	cmd.Flags().StringVar(&scheme, "scheme", bundled.DefaultScheme, "`name` of the scheme that encodes the tree")
	cmd.Flags().BoolVar(&cut, "cut", false, "fail a link under the stream, and show the repair")
	registerNodeFlags(cmd, &o.Datapath, &o.PluginDir)
	return cmd
}

// privileged runs a command as it is for root, and again in a user namespace for others.
func privileged(run func(*cobra.Command, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if lab.Privileged() {
			return run(cmd, args)
		}
		status, err := lab.RerunPrivileged(cmd.Context())
		if err == nil && status != 0 {
			return errReported
		}
		return err
	}
}
