package main

import (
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
	flags.StringVar(&f.topology, "topology", "", "`file` that gives the node's gnmi target")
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
