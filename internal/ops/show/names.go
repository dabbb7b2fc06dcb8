package show

import (
	"cmp"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
)

const indexesPath = "/mrh/domain/nodes/node/state/index"

// nodeNames has the domain's nodes by index. It is empty if the node was given no domain.
type nodeNames map[uint16]string

// namesIn reads the data at indexesPath.
func namesIn(m *gen.Mrh_Mrh) nodeNames {
	names := nodeNames{}
	for name, n := range m.GetOrCreateDomain().GetOrCreateNodes().Node {
		names[n.GetState().GetIndex()] = name
	}
	return names
}

// node shows an index as its node's name, if that is known. JSON has both.
func (names nodeNames) node(index *uint16) cell {
	c, name := number(index), ""
	if index != nil {
		name = names[*index]
	}
	c.text, c.name = cmp.Or(name, c.text), str(name).json
	return c
}
