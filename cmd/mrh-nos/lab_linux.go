package main

import (
	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

// labName is the --name, or --lab, of every lab command.
type labName string

func (n *labName) String() string { return string(*n) }
func (*labName) Type() string     { return "name" }

func (n *labName) Set(name string) error {
	*n = labName(name)
	return lab.CheckName(name)
}

func (n *labName) find() (*lab.Lab, error) { return lab.Find(string(*n)) }

func labCommand() *cobra.Command {
	name := labName(defaultLab)
	cmd := &cobra.Command{
		Use:   "lab",
		Short: "Run a whole topology on this machine",
		Long: `A lab is one network namespace and one real node for each router of a topology.
Each edge node has a host, NODE-host, or else a LAN with hosts. They have IPv4 and
IPv6 on eth0. A lab never touches this machine's own network, and needs no root.`,
		Example: `  mrh-nos lab up examples/topologies/ring.yaml
  mrh-nos lab exec paris-host -- ip address
  mrh-nos lab down`,
	}
	cmd.PersistentFlags().Var(&name, "name", "the lab's name, so that several can run")
	cmd.PersistentFlags().Var(&name, "lab", "the same as --name")
	return withSubcommands(cmd, labUpCommand(&name), labListCommand(), labStatusCommand(&name), labExecCommand(&name), labLinkCommand(&name), labDownCommand(&name))
}

func labListCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List your running labs",
		Example: "  mrh-nos lab list",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return printResult(cmd, lab.List(), asJSON) },
	}
	registerJSON(cmd, &asJSON)
	return cmd
}

func labStatusCommand(name *labName) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "List a lab's nodes, their gNMI sockets, and its hosts and LANs",
		Example: "  mrh-nos lab status --json",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return printLab(cmd, name, asJSON) },
	}
	registerJSON(cmd, &asJSON)
	return cmd
}

func printLab(cmd *cobra.Command, name *labName, asJSON bool) error {
	l, err := name.find()
	if err != nil {
		return err
	}
	return printResult(cmd, l.Status(), asJSON)
}

func labExecCommand(name *labName) *cobra.Command {
	return &cobra.Command{
		Use:     "exec NODE -- COMMAND [ARGUMENT...]",
		Short:   "Run a command inside a node, a host or a LAN's switch",
		Example: "  mrh-nos lab exec PE2-host -- iperf -s -u -V -B ff3e::8000:1%eth0\n  mrh-nos lab exec P1 -- ip -6 route",
		Args:    cobra.MinimumNArgs(2),
		RunE: func(_ *cobra.Command, args []string) error {
			l, err := name.find()
			if err != nil {
				return err
			}
			return l.Exec(topology.CleanName(args[0]), args[1:])
		},
	}
}

func labLinkCommand(name *labName) *cobra.Command {
	return &cobra.Command{
		Use:     "link NODE NODE down|silent|up",
		Short:   "Cut, silence or restore the links between two nodes, or a cable to a LAN",
		Example: "  mrh-nos lab link P1 P5 down\n  mrh-nos lab link P1 P2 silent\n  mrh-nos lab link office1 office down",
		Args:    cobra.ExactArgs(3),
		RunE: func(_ *cobra.Command, args []string) error {
			if args[2] != "down" && args[2] != "silent" && args[2] != "up" {
				return usagef("%q is not down, silent or up", args[2])
			}
			l, err := name.find()
			if err != nil {
				return err
			}
			if l.Outside() {
				return l.RerunInside()
			}
			a, b := topology.CleanName(args[0]), topology.CleanName(args[1])
			if args[2] == "silent" {
				return l.SilenceLink(a, b)
			}
			return l.SetLink(a, b, args[2] == "up")
		},
	}
}

func labDownCommand(name *labName) *cobra.Command {
	return &cobra.Command{
		Use:     "down",
		Short:   "Stop a lab, and remove its namespaces and files",
		Example: "  mrh-nos lab down --name ring",
		Args:    cobra.NoArgs,
		RunE:    func(*cobra.Command, []string) error { return lab.Down(string(*name)) },
	}
}
