package main

import (
	"errors"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// nodeFlags choose one running node: this machine's, the one at an address, or one of a lab or topology.
type nodeFlags struct {
	targetFlags
	target, node, topology string
}

func (f *nodeFlags) register(cmd *cobra.Command) {
	f.targetFlags.register(cmd)
	flags := cmd.PersistentFlags()
	flags.StringVar(&f.target, "target", defaultTarget, "the node's gNMI `address`")
	flags.StringVar(&f.node, "node", "", "`name` of a node in the lab (by default the lab named "+defaultLab+") or the topology")
	flags.StringVar(&f.topology, "topology", "", "`file` that gives each node's gnmi target")
	cmd.MarkFlagsMutuallyExclusive("target", "node")
}

func (f *nodeFlags) dialNode(cmd *cobra.Command) (client *gnmiclient.Client, err error) {
	var nodes fleet.Fleet
	switch {
	case f.node != "":
		_, nodes, err = f.open(cmd, f.topology)
	case f.lab != "" || f.topology != "":
		err = usagef("--lab and --topology need --node")
	default:
		nodes, err = f.dial(map[string]string{"": f.target})
	}
	if err != nil {
		return nil, err
	}
	name := topology.CleanName(f.node)
	client, err = nodes.Client(name)
	nodes.CloseExcept(fleet.Fleet{name: client})
	return client, err
}

// isOneNode reports whether a command that can take a whole lab or topology is for one node: the flags name
// one, or they name nothing, and a node runs on this machine while the default lab does not.
func (f *nodeFlags) isOneNode(cmd *cobra.Command) bool {
	_, noNode := os.Stat(strings.TrimPrefix(defaultTarget, "unix://"))
	_, noLab := labTargets(defaultLab)
	return f.node != "" || cmd.Flags().Changed("target") || f.lab == "" && f.topology == "" && noLab != nil && !errors.Is(noNode, fs.ErrNotExist)
}

// openFleet dials the nodes of a lab or topology, or else the one node under the name that it goes by.
func (f *nodeFlags) openFleet(cmd *cobra.Command) (*topology.Topology, fleet.Fleet, error) {
	if !f.isOneNode(cmd) {
		return f.open(cmd, f.topology)
	}
	client, err := f.dialNode(cmd)
	if err != nil {
		return nil, nil, err
	}
	name, err := fleet.Name(cmd.Context(), client)
	if err != nil {
		return nil, nil, errors.Join(err, client.Close())
	}
	return nil, fleet.Fleet{name: client}, nil
}
