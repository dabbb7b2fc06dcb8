package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/internal/ops/show"
)

type showFlags struct {
	nodeFlags
	json, watch bool
}

func showCommand() *cobra.Command {
	var f showFlags
	cmd := &cobra.Command{
		Use:   "show",
		Short: "Print a running node's tables",
		Long: `Print a table from a node, over gNMI. The node is this machine's, or the one at
--target, or the --node of a lab or of a --topology. Without --node, "show flows"
reads all of their nodes.`,
		Example: `  mrh-nos show links
  mrh-nos show nift --node P1
  mrh-nos show drops --target router1:9339 --tls-ca nodes.pem --username admin --watch`,
	}
	f.register(cmd)
	flags := cmd.PersistentFlags()
	flags.BoolVar(&f.json, "json", false, "print JSON")
	flags.BoolVar(&f.watch, "watch", false, "print the table again whenever it has changed, at most once a second")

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
	nodes, err := f.dialNodes(cmd, topic)
	if err != nil {
		return err
	}
	defer nodes.Close()
	for last := []byte(nil); ; {
		if last, err = f.printIfChanged(cmd, topic, nodes, last); !f.watch {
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

func (f *showFlags) dialNodes(cmd *cobra.Command, topic show.Topic) (fleet.Fleet, error) {
	if topic.OfAllNodes() && f.node == "" && !cmd.Flags().Changed("target") && f.hasFleet() {
		_, nodes, err := f.open(cmd, f.topology)
		return nodes, err
	}
	client, err := f.dialNode(cmd)
	return fleet.Fleet{topology.CleanName(f.node): client}, err
}

// hasFleet reports whether the flags name a lab or a topology, or else a lab is all that runs here.
func (f *showFlags) hasFleet() bool {
	_, noNode := os.Stat(strings.TrimPrefix(defaultTarget, "unix://"))
	_, noLab := labTargets(defaultLab)
	return f.lab != "" || f.topology != "" || noNode != nil && noLab == nil
}

// printIfChanged returns the table as JSON, to compare the next one with.
func (f *showFlags) printIfChanged(cmd *cobra.Command, topic show.Topic, nodes fleet.Fleet, last []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(cmd.Context(), fleet.Timeout)
	defer cancel()
	table, err := topic.Read(ctx, nodes)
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
	printWarnings(cmd, table.Warnings)
	return now, printResult(cmd, table, f.json)
}
