package fleet

import (
	"strconv"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// InEffect decodes a node's configuration, and adds what the state in the same data says that the
// node has learned: which of the domain's links it avoids, and which egresses have joined its trees.
func InEffect(data *datatree.Node) (*config.Config, error) {
	c, err := new(yangconv.Decoder).Decode(data)
	if err != nil {
		return nil, err
	}
	for _, n := range c.Domain {
		links := data.Child("mrh", "domain", "nodes", "node").Entry(n.Name).Child("links", "link")
		for i := range n.Links {
			l := &n.Links[i]
			l.Disabled = l.Disabled || links.Entry(strconv.Itoa(int(l.Number))).Child("state", "enabled").Value() == "false"
		}
	}
	for _, t := range c.Trees {
		if egresses := data.Child("mrh", "trees", "tree").Entry(t.Name).Child("state", "egresses").Values(); len(egresses) > 0 {
			t.Egresses = egresses
		}
	}
	return c, nil
}
