package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/internal/ops/history"
)

func historyCommand() *cobra.Command {
	var f nodeFlags
	cmd := &cobra.Command{
		Use:   "history",
		Short: "List, compare and restore a node's stored configurations",
		Long: `A node with a state directory keeps its last ten configurations. The node is
this machine's, or the one at --target, or the --node of a lab or of a --topology.`,
		Example: `  mrh-nos history list
  mrh-nos history compare 7 --node paris
  mrh-nos history restore 7 --target router1:9339 --tls-ca nodes.pem --username admin`,
	}
	f.register(cmd)
	return withSubcommands(cmd, historyListCommand(&f), historyShowCommand(&f), historyCompareCommand(&f), historyRestoreCommand(&f))
}

// A historyAction gets the command's arguments as numbers, in a context that bounds its time.
type historyAction func(cmd *cobra.Command, client *gnmiclient.Client, numbers []uint64) error

func runOnHistory(f *nodeFlags, action historyAction) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		var numbers []uint64
		for _, arg := range args {
			number, err := strconv.ParseUint(arg, 10, 64)
			if err != nil || number == history.Running {
				return usagef("%q is not the number of a configuration, as history list prints it", arg)
			}
			numbers = append(numbers, number)
		}
		client, err := f.dialNode(cmd)
		if err != nil {
			return err
		}
		defer client.Close()
		ctx, cancel := context.WithTimeout(cmd.Context(), fleet.Timeout)
		defer cancel()
		cmd.SetContext(ctx)
		return action(cmd, client, numbers)
	}
}

func historyListCommand(f *nodeFlags) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "Print when each configuration was made, and by whom",
		Example: "  mrh-nos history list --node paris",
		Args:    cobra.NoArgs,
		RunE: runOnHistory(f, func(cmd *cobra.Command, client *gnmiclient.Client, _ []uint64) error {
			records, err := history.List(cmd.Context(), client)
			if err != nil {
				return err
			}
			return printResult(cmd, records, asJSON)
		}),
	}
	registerJSON(cmd, &asJSON)
	return cmd
}

func historyShowCommand(f *nodeFlags) *cobra.Command {
	return &cobra.Command{
		Use:     "show NUMBER",
		Short:   "Print a configuration, as a file for --config",
		Example: "  mrh-nos history show 7 --node paris > paris.json",
		Args:    cobra.ExactArgs(1),
		RunE: runOnHistory(f, func(cmd *cobra.Command, client *gnmiclient.Client, numbers []uint64) error {
			config, err := history.Read(cmd.Context(), client, numbers[0])
			if err != nil {
				return err
			}
			var text bytes.Buffer
			if err := json.Indent(&text, config.AppendJSON(nil), "", "  "); err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), &text)
			return err
		}),
	}
}

func historyCompareCommand(f *nodeFlags) *cobra.Command {
	return &cobra.Command{
		Use:     "compare NUMBER [NUMBER]",
		Short:   "Print what changed from one configuration to another, by default the running one",
		Example: "  mrh-nos history compare 7 --node paris\n  mrh-nos history compare 5 6 --node paris",
		Args:    cobra.RangeArgs(1, 2),
		RunE: runOnHistory(f, func(cmd *cobra.Command, client *gnmiclient.Client, numbers []uint64) error {
			numbers = append(numbers, history.Running)
			return printComparison(cmd, client, numbers[0], numbers[1])
		}),
	}
}

func historyRestoreCommand(f *nodeFlags) *cobra.Command {
	var dryRun bool
	cmd := &cobra.Command{
		Use:   "restore NUMBER",
		Short: "Put a configuration into effect again",
		Long: `Replace the node's whole configuration, in one gNMI Set. The result is stored
under a new number, so a restore can itself be undone.`,
		Example: "  mrh-nos history restore 7 --node paris --dry-run",
		Args:    cobra.ExactArgs(1),
		RunE: runOnHistory(f, func(cmd *cobra.Command, client *gnmiclient.Client, numbers []uint64) error {
			if dryRun {
				return printComparison(cmd, client, history.Running, numbers[0])
			}
			if err := history.Restore(cmd.Context(), client, numbers[0]); err != nil {
				return err
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "restored configuration", numbers[0])
			return err
		}),
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show the differences, and change nothing")
	return cmd
}

func printComparison(cmd *cobra.Command, client *gnmiclient.Client, from, to uint64) error {
	differences, err := history.Compare(cmd.Context(), client, from, to)
	if err == nil && len(differences) == 0 {
		fmt.Fprintln(cmd.OutOrStdout(), "no differences")
	}
	printDifferences(cmd.OutOrStdout(), differences)
	return err
}
