package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/internal/ops/show"
)

type showFlags struct {
	targetFlags
	target, node, topology string
	json, watch            bool
}

func showCommand() *cobra.Command {
	var f showFlags
	cmd := &cobra.Command{
		Use:   "show",
		Short: "Print a running node's tables",
		Long: `Print a table from a node, over gNMI. The node is this machine's, or the one at
--target, or the --node of a lab or of a --topology.`,
		Example: `  mrh-nos show links
  mrh-nos show nift --node P1
  mrh-nos show drops --target router1:9339 --tls-ca nodes.pem --username admin --watch`,
	}
	f.register(cmd)
	flags := cmd.PersistentFlags()
	flags.StringVar(&f.target, "target", defaultTarget, "the node's gNMI `address`")
	flags.StringVar(&f.node, "node", "", "`name` of a node in the lab (by default the lab named "+defaultLab+") or the topology")
	flags.StringVar(&f.topology, "topology", "", "`file` that gives the node's gnmi target")
	flags.BoolVar(&f.json, "json", false, "print JSON")
	flags.BoolVar(&f.watch, "watch", false, "print the table again whenever it has changed, at most once a second")
	cmd.MarkFlagsMutuallyExclusive("target", "node")

	var topics []*cobra.Command
	for _, topic := range show.Topics() {
		topics = append(topics, &cobra.Command{
			Use:     topic.Name,
			Short:   "Print " + topic.Summary,
			Example: "  mrh-nos show " + topic.Name + " --node PE1",
			Args:    cobra.NoArgs,
			RunE:    func(cmd *cobra.Command, _ []string) error { return f.run(cmd, topic) },
		})
	}
	return withSubcommands(cmd, topics...)
}

func (f *showFlags) run(cmd *cobra.Command, topic show.Topic) error {
	nodes, err := f.dialNode(cmd)
	if err != nil {
		return err
	}
	defer nodes.Close()
	client, err := nodes.Client(topology.CleanName(f.node))
	if err != nil {
		return err
	}
	for last := []byte(nil); ; {
		if last, err = f.printIfChanged(cmd, topic, client, last); !f.watch {
			return err
		} else if cmd.Context().Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
		select {
		case <-cmd.Context().Done():
			return nil
		case <-time.After(time.Second):
		}
	}
}

func (f *showFlags) dialNode(cmd *cobra.Command) (fleet.Fleet, error) {
	if f.node != "" {
		_, nodes, err := f.open(cmd, f.topology)
		return nodes, err
	}
	if f.lab != "" || f.topology != "" {
		return nil, usagef("--lab and --topology need --node")
	}
	return f.dial(map[string]string{"": f.target})
}

// printIfChanged returns the table as JSON, to compare the next one with.
func (f *showFlags) printIfChanged(cmd *cobra.Command, topic show.Topic, client *gnmiclient.Client, last []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(cmd.Context(), fleet.Timeout)
	defer cancel()
	table, err := topic.Read(ctx, client)
	if err != nil {
		return nil, err
	}
	now, err := table.MarshalJSON()
	if err != nil || bytes.Equal(now, last) {
		return now, err
	}
	switch {
	case f.json || !f.watch:
	case term.IsTerminal(int(os.Stdout.Fd())):
		fmt.Fprint(cmd.OutOrStdout(), "\x1b[H\x1b[2J")
	case last != nil:
		fmt.Fprintln(cmd.OutOrStdout())
	}
	return now, printResult(cmd, table, f.json)
}
