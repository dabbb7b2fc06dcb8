package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/signal"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node"
	"github.com/mrh-nos/mrh-nos/internal/node/local"
	"github.com/mrh-nos/mrh-nos/internal/node/peers"
)

// A shorter limit would stop the datapath of a daemon that is merely busy.
const minKeep, maxKeep = time.Second, 24 * time.Hour

// keepFlags are the flags of run that let forwarding outlive the process.
type keepFlags struct {
	on    bool
	limit time.Duration
}

func (f *keepFlags) register(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.on, "keep-forwarding", false, "leave the kernel datapath running after SIGTERM or a crash")
	cmd.Flags().DurationVar(&f.limit, "keep-forwarding-for", time.Minute, "how long a kept datapath runs without a node")
}

func (f *keepFlags) setOptions(cmd *cobra.Command, o *node.Options) error {
	switch {
	case !f.on && cmd.Flags().Changed("keep-forwarding-for") && !cmd.Flags().Changed("keep-forwarding"):
		return usagef("--keep-forwarding-for needs --keep-forwarding")
	case f.limit < minKeep || f.limit > maxKeep:
		return usagef("--keep-forwarding-for must be from 1s to 24h, not %s", f.limit)
	case f.on:
		o.KeepFor = f.limit
	}
	o.RuntimeDir, _, _ = strings.Cut(os.Getenv("RUNTIME_DIRECTORY"), ":") // systemd may name several
	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt)
	o.StopsForGood = func() bool {
		signal.Stop(interrupts) // it waits for a signal that is being delivered
		return len(interrupts) > 0
	}
	return nil
}

func stopForwardingCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "stop-forwarding",
		Short: "Remove the datapath that a stopped node left running",
		Long: `Remove what "run --keep-forwarding" left on the devices of this network
namespace, its local interface and its tunnels to peers. It refuses the devices
of a node that is running.`,
		Example: "  sudo mrh-nos stop-forwarding",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			tunnels, err := peers.Clear()
			errs, report := []error{err}, ""
			for _, name := range tunnels {
				report += name + ": stopped\n"
			}
			devices, err := net.Interfaces()
			if err != nil {
				return err
			}
			for _, d := range devices {
				removed, err := local.Clear(d.Name)
				if !removed && err == nil {
					removed, err = netdev.ClearDevice(d.Index)
				}
				if err != nil {
					errs = append(errs, fmt.Errorf("interface %q: %w", d.Name, err))
				} else if removed {
					report += terminal.Safe(d.Name) + ": stopped\n"
				}
			}
			if report == "" && errors.Join(errs...) == nil {
				report = "no datapath was left running\n"
			}
			_, err = fmt.Fprint(cmd.OutOrStdout(), report)
			return errors.Join(append(errs, err)...)
		},
	}
}
