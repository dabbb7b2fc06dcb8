package graphfile

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
)

// isContainerlab reports whether a document has the shape of a containerlab topology.
func isContainerlab(root *yaml.Node) bool { return member(member(root, "topology"), "nodes") != nil }

// outsideTheLab are the names that an endpoint may have in place of a node's.
var outsideTheLab = []string{"host", "mgmt-net", "macvlan"}

type containerlab struct {
	*builder
	// bridges maps each bridge to itself, or to one that it is cabled to.
	bridges map[string]string
	ports   []bridgePort
}

// A bridgePort is a node's interface on a bridge.
type bridgePort struct {
	endpoint
	bridge string
}

type endpoint struct {
	End
	line int
	cost string
}

// readContainerlab reads a containerlab topology. A bridge is no router: the nodes on it are
// each other's neighbors. The attributes of a link or an endpoint are its vars and labels.
func readContainerlab(root *yaml.Node, cost string) (*Graph, error) {
	c, topology := &containerlab{builder: newBuilder(cost), bridges: map[string]string{}}, member(root, "topology")
	if err := c.readNodes(topology); err != nil {
		return nil, err
	}
	for _, y := range items(member(topology, "links")) {
		if err := c.readLink(y); err != nil {
			return nil, err
		}
	}
	onBridge := map[string][]endpoint{}
	for _, port := range c.ports {
		bridge := c.rootBridge(port.bridge)
		for _, earlier := range onBridge[bridge] {
			if err := c.join(earlier, port.endpoint); err != nil {
				return nil, err
			}
		}
		onBridge[bridge] = append(onBridge[bridge], port.endpoint)
	}
	return c.graph()
}

func (c *containerlab) readNodes(topology *yaml.Node) error {
	groups, defaults := maps.Collect(members(member(topology, "groups"))), member(topology, "defaults")
	for name, y := range members(member(topology, "nodes")) {
		name, group := clean(name), groups[scalar(member(y, "group"))]
		if kind := scalar(cmp.Or(member(y, "kind"), member(group, "kind"), member(defaults, "kind"))); kind == "bridge" || kind == "ovs-bridge" {
			c.bridges[name] = name
		} else if err := c.addNode(node{line: y.Line, id: name}); err != nil {
			return err
		}
	}
	return nil
}

func (c *containerlab) readLink(y *yaml.Node) error {
	listed := items(member(y, "endpoints"))
	if member(y, "endpoint") != nil {
		c.warnf(y.Line, "ignoring a link of type %.40q, which leads to no other node", scalar(member(y, "type")))
		return nil
	} else if len(listed) != 2 {
		return errorf(y.Line, "a link needs two endpoints")
	}
	a, b := c.endpoint(y, listed[0]), c.endpoint(y, listed[1])
	for _, end := range []endpoint{a, b} {
		switch {
		case c.nodes[end.Node] != nil || c.bridges[end.Node] != "":
		case slices.Contains(outsideTheLab, end.Node):
			c.warnf(y.Line, "ignoring a link to %q, which is outside the lab", end.Node)
			return nil
		default:
			return errorf(y.Line, "the endpoint %.40q is not among the nodes%s", end.Node, suggest.Names(end.Node, maps.Keys(c.nodes)))
		}
	}
	switch bridgeA, bridgeB := c.rootBridge(a.Node), c.rootBridge(b.Node); {
	case bridgeA != "" && bridgeB != "":
		c.bridges[bridgeB] = bridgeA
	case bridgeA != "":
		c.ports = append(c.ports, bridgePort{b, bridgeA})
	case bridgeB != "":
		c.ports = append(c.ports, bridgePort{a, bridgeB})
	default:
		return c.join(a, b)
	}
	return nil
}

// endpoint reads "node:interface", or a mapping with those two keys.
func (c *containerlab) endpoint(link, y *yaml.Node) endpoint {
	name, device, _ := strings.Cut(scalar(y), ":")
	e := endpoint{line: link.Line}
	e.Node, e.Interface = clean(cmp.Or(name, scalar(member(y, "node")))), clean(cmp.Or(device, scalar(member(y, "interface"))))
	for _, attributes := range []*yaml.Node{member(link, "labels"), member(link, "vars"), member(y, "vars")} {
		for key, value := range members(attributes) {
			c.costs.offer(&e.cost, key, scalar(value))
		}
	}
	return e
}

// rootBridge returns the bridge that stands for all those cabled to this one, or "" for a node.
func (c *containerlab) rootBridge(name string) string {
	for ; c.bridges[name] != name; name = c.bridges[name] {
		if next := c.bridges[name]; next != "" {
			c.bridges[name] = c.bridges[next]
		}
	}
	return name
}

func (c *containerlab) join(a, b endpoint) error {
	e := edge{Link: Link{Line: b.line, A: a.End, B: b.End}, cost: a.cost}
	if b.cost != a.cost {
		e.reverseCost = cmp.Or(b.cost, "1")
	}
	return c.addEdge(e)
}
