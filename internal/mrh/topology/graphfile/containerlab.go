package graphfile

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
)

// isContainerlab reports whether a document has the shape of a containerlab topology.
func isContainerlab(root yamldoc.Value) bool { return has(root.Get("topology"), "nodes") }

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
func readContainerlab(root yamldoc.Value, cost string) (*Graph, error) {
	c, topology := &containerlab{builder: newBuilder(cost), bridges: map[string]string{}}, root.Get("topology")
	if err := c.readNodes(topology); err != nil {
		return nil, err
	}
	c.warnOfMisplacedLinks(root)
	for _, y := range topology.Get("links").Items() {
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

// warnOfMisplacedLinks looks for links that are indented too little or too much.
func (c *containerlab) warnOfMisplacedLinks(root yamldoc.Value) {
	nodes := root.Get("topology").Get("nodes")
	places := []yamldoc.Value{root, nodes}
	for _, n := range nodes.Pairs() {
		places = append(places, n)
	}
	for _, place := range places {
		for key, value := range place.Pairs() {
			if key.Text() == "links" && value.Kind() == yamldoc.List {
				c.warnf(key.Line(), "ignoring these links; they belong under topology, indented like its nodes")
			}
		}
	}
}

func (c *containerlab) readNodes(topology yamldoc.Value) error {
	groupKinds, defaultKind := map[string]string{}, scalar(topology.Get("defaults").Get("kind"))
	for name, group := range topology.Get("groups").Pairs() {
		groupKinds[name.Text()] = scalar(group.Get("kind"))
	}
	for key, y := range topology.Get("nodes").Pairs() {
		name := clean(key.Text())
		if name == "links" && y.Kind() == yamldoc.List {
			continue
		}
		if kind := cmp.Or(scalar(y.Get("kind")), groupKinds[scalar(y.Get("group"))], defaultKind); kind == "bridge" || kind == "ovs-bridge" {
			c.bridges[name] = name
		} else if err := c.addNode(node{line: y.Line(), id: name}); err != nil {
			return err
		}
	}
	return nil
}

func (c *containerlab) readLink(y yamldoc.Value) error {
	listed := y.Get("endpoints")
	if has(y, "endpoint") {
		c.warnf(y.Line(), "ignoring a link of type %.40q, which leads to no other node", scalar(y.Get("type")))
		return nil
	} else if listed.Len() != 2 {
		return errorf(y.Line(), "a link needs two endpoints")
	}
	var ends [2]endpoint
	for i, item := range listed.Items() {
		ends[i] = c.endpoint(y, item)
	}
	for _, end := range ends {
		switch {
		case c.nodes[end.Node] != nil || c.bridges[end.Node] != "":
		case slices.Contains(outsideTheLab, end.Node):
			c.warnf(y.Line(), "ignoring a link to %q, which is outside the lab", end.Node)
			return nil
		default:
			return errorf(y.Line(), "the endpoint %.40q is not among the nodes%s", end.Node, suggest.Names(end.Node, maps.Keys(c.nodes)))
		}
	}
	a, b := ends[0], ends[1]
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
func (c *containerlab) endpoint(link, y yamldoc.Value) endpoint {
	name, device, _ := strings.Cut(scalar(y), ":")
	e := endpoint{line: link.Line()}
	e.Node, e.Interface = clean(cmp.Or(name, scalar(y.Get("node")))), clean(cmp.Or(device, scalar(y.Get("interface"))))
	for _, attributes := range []yamldoc.Value{link.Get("labels"), link.Get("vars"), y.Get("vars")} {
		for key, value := range attributes.Pairs() {
			c.costs.offer(&e.cost, key.Text(), scalar(value))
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
