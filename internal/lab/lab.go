//go:build linux

// Package lab runs a topology on one machine: a network namespace and a real
// node process for each router, veth pairs for links, and a host or a LAN behind
// each customer interface. It never touches the machine's own network.
package lab

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

// A Lab describes a running lab. The lab's supervisor, the process that started it and
// holds its namespaces, saves it in a state file, where other processes of the same
// user find it.
type Lab struct {
	Name string `json:"name"`
	Dir  string `json:"dir"`
	// Topology is the name of the file that it was started from, and Locations what that says of the nodes.
	Topology  string                       `json:"topology,omitempty"`
	Locations map[string]topology.Location `json:"locations,omitempty"`
	// PID is the supervisor's process ID.
	PID           int    `json:"pid"`
	ControllerPID int    `json:"controller-pid,omitempty"`
	Nodes         []Node `json:"nodes"`
	Hosts         []Host `json:"hosts"`
	Links         []Link `json:"links"`
	LANs          []LAN  `json:"lans,omitempty"`
}

// A Node is a router.
type Node struct {
	Name      string          `json:"name"`
	GNMI      string          `json:"gnmi"`
	PID       int             `json:"pid"`
	Address   netip.Addr      `json:"address"`
	Log       string          `json:"log"`
	Namespace netns.Namespace `json:"namespace"`
}

// HostDevice is a host's one interface.
const HostDevice = "eth0"

// A Host sends and receives multicast behind a node. A topology node with the role
// client appears as a Host, with the same Name and Node. On a LAN, Node is the first router.
type Host struct {
	Name      string          `json:"name"`
	Node      string          `json:"node"`
	LAN       string          `json:"lan,omitempty"`
	IPv4      netip.Addr      `json:"ipv4"`
	IPv6      netip.Addr      `json:"ipv6"`
	Namespace netns.Namespace `json:"namespace"`
}

// A Link is a veth pair between two of the topology's nodes, or to a LAN's bridge.
type Link [2]End

// An End is one end of a link, with the addresses and routes to install each time it
// comes up.
type End struct {
	netns.End
	Node      string         `json:"node"`
	Number    int            `json:"number"`
	Address   netip.Addr     `json:"address"` // the node's own
	Addresses []netip.Prefix `json:"addresses"`
	Routes    []netns.Route  `json:"routes"`
}

func (e End) up() error {
	if err := e.Namespace.Up(e.Device, e.Addresses...); err != nil {
		return err
	}
	return e.Namespace.Route(e.Device, e.Routes...)
}

// Node returns the router of that name, or nil.
func (l *Lab) Node(name string) *Node {
	for i := range l.Nodes {
		// Use the index: copying the Node would race with StartNode, which sets its PID.
		if l.Nodes[i].Name == name {
			return &l.Nodes[i]
		}
	}
	return nil
}

// HostOf returns a node's first host, or nil.
func (l *Lab) HostOf(node string) *Host {
	if i := slices.IndexFunc(l.Hosts, func(h Host) bool { return h.Node == node }); i >= 0 {
		return &l.Hosts[i]
	}
	return nil
}

// Namespace returns the namespace of a router, a host or a LAN's bridge.
func (l *Lab) Namespace(name string) (netns.Namespace, error) {
	all := map[string]netns.Namespace{}
	for _, lan := range l.LANs {
		all[lan.Name] = lan.Namespace
	}
	for _, h := range l.Hosts {
		all[h.Name] = h.Namespace
	}
	for i := range l.Nodes { // by index, as in Node
		all[l.Nodes[i].Name] = l.Nodes[i].Namespace
	}
	if ns, ok := all[name]; ok {
		return ns, nil
	}
	return "", fmt.Errorf("lab %q has no node, host or LAN %q%s", l.Name, name, suggest.Names(name, maps.Keys(all)))
}

// Targets returns each router's gNMI address by name.
func (l *Lab) Targets() map[string]string {
	targets := map[string]string{}
	for _, n := range l.Nodes {
		targets[n.Name] = n.GNMI
	}
	return targets
}

// SetLink takes every link between two nodes, or a cable to a LAN, down or up. Down
// disables only a's end, so that b sees a loss of carrier. Up also mends a silent link.
func (l *Lab) SetLink(a, b string, up bool) error {
	return l.eachLink(a, b, func(near, far End) error {
		if !up {
			return near.Namespace.Down(near.Device)
		}
		return errors.Join(near.SetSilent(false), far.SetSilent(false), near.up(), far.up())
	})
}

// SilenceLink makes the same links as SetLink lose every frame, both ways, and keep their carrier.
func (l *Lab) SilenceLink(a, b string) error {
	return l.eachLink(a, b, func(near, far End) error { return errors.Join(near.SetSilent(true), far.SetSilent(true)) })
}

// eachLink calls f with a's and b's end of each link between them.
func (l *Lab) eachLink(a, b string, f func(near, far End) error) error {
	for _, name := range []string{a, b} {
		if _, err := l.Namespace(name); err != nil {
			return err
		}
	}
	var neighbors []string
	links := slices.Clone(l.Links)
	for _, lan := range l.LANs {
		links = append(links, lan.Cables...)
	}
	for _, link := range links {
		near, far := link[0], link[1]
		if far.Node == a {
			near, far = far, near
		}
		if near.Node != a {
			continue
		}
		if neighbors = append(neighbors, far.Node); far.Node != b {
			continue
		}
		if err := f(near, far); err != nil {
			return err
		}
	}
	if !slices.Contains(neighbors, b) {
		return fmt.Errorf("lab %q has no link between %q and %q%s", l.Name, a, b, suggest.Names(b, slices.Values(neighbors)))
	}
	return nil
}
