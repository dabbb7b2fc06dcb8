package main

import (
	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

// topologyFlags say how to read a topology file. Every command that reads one has them.
type topologyFlags struct{ topology.Options }

func (f *topologyFlags) register(cmd *cobra.Command) {
	cmd.PersistentFlags().StringVar(&f.Cost, "cost", "", "the `attribute` or column of the topology's links that is their cost (default cost)")
}

// load reads a topology file, and prints its warnings.
func (f *topologyFlags) load(cmd *cobra.Command, path string) (*topology.Topology, error) {
	t, err := f.Load(path)
	if err == nil {
		printWarnings(cmd, t.Warnings)
	}
	return t, err
}
