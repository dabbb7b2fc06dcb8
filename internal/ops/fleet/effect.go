package fleet

import (
	"context"
	"errors"
	"fmt"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// InEffect decodes a node's configuration as the state in the same data has it: with what the node has
// discovered, the links that it avoids, and the egresses that have joined its trees.
func InEffect(data *datatree.Node) (*config.Config, error) {
	return new(yangconv.Decoder).Decode(data.StateAsConfig())
}

// Name returns the name that a node goes by.
func Name(ctx context.Context, node Getter) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	root, err := node.Get(ctx, "/mrh/node/state/name")
	name := root.GetMrh().GetNode().GetState().GetName()
	if err == nil && name == "" {
		err = errors.New("the node is not configured yet")
	}
	return name, err
}

// Heard returns what one node has heard from another, and an error if that is not up to date.
func Heard(learned *gen.Mrh_Mrh_Learned, n *config.DomainNode) (*gen.Mrh_Mrh_Learned_Nodes_Node, error) {
	switch record := learned.GetNodes().GetNode(n.Address.String()); {
	case record == nil:
		return nil, fmt.Errorf("%s has not been heard", n.Name)
	case !record.GetState().GetReachable():
		return record, fmt.Errorf("%s is no longer heard", n.Name)
	default:
		return record, nil
	}
}
