//go:build linux

package node

import (
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/local"
)

// withLocalInterface returns a configuration whose interfaces include the local one, so that the
// rest of the node needs no special case. An entry of that name gives it a boundary and static joins.
func withLocalInterface(c *config.Config) *config.Config {
	name := c.Node.LocalInterface
	if name == "" {
		return c
	}
	out := *c
	out.Interfaces = slices.Clone(c.Interfaces)
	i := slices.IndexFunc(c.Interfaces, func(in config.Interface) bool { return in.Name == name })
	if i < 0 {
		// The machine is the only host, so it need not spread out its answers.
		in := config.Interface{Name: name, Customer: true, Membership: config.Membership{QueryResponseInterval: time.Second}}
		i, out.Interfaces = len(c.Interfaces), append(out.Interfaces, in)
	}
	if in := &out.Interfaces[i]; in.Customer { // compiling refuses any other
		in.AcceptTTL1, in.NoElection, in.Membership.Enabled, in.Membership.FastLeave = true, true, true, true
	}
	return &out
}

// localName returns the name of a configuration's local interface. There is no configuration before the first.
func localName(c *config.Config) string {
	if c == nil {
		return ""
	}
	return c.Node.LocalInterface
}

// provideLocal makes the local interface, unless it exists, and sets it up. After an error, it has made nothing.
func (n *node) provideLocal(c config.Node) (pair *local.Pair, created bool, err error) {
	if pair, err = local.Find(c.LocalInterface); pair == nil && err == nil {
		pair, err = local.Create(c.LocalInterface)
		created = err == nil
	}
	if err == nil {
		_, ifindex := pair.NodeEnd()
		err = n.engine.Reserve(ifindex)
	}
	if err == nil {
		err = pair.SetUp(c)
	}
	if err == nil {
		return pair, created, nil
	}
	if created {
		n.deleteLocal(c.LocalInterface)
	}
	return nil, false, fmt.Errorf("%s: %q: %w", yangconv.Path("node", "config", "local-interface"), c.LocalInterface, err)
}

// readDevices returns the kernel's devices, in which the local interface's name stands for the
// node's end of it. It first undoes whatever others have done to that interface. If it cannot,
// the interface is absent, which must not keep the node from following its links.
func (n *node) readDevices(c config.Node) (map[string]netdev.Device, error) {
	if c.LocalInterface == "" {
		return n.stack.Devices()
	}
	pair, _, problem := n.provideLocal(c)
	devices, err := n.stack.Devices()
	if err != nil {
		return nil, err
	}
	delete(devices, c.LocalInterface)
	if problem != nil {
		n.warnLocal.Do(func() { n.log.Warn("the local interface is absent", "cause", problem) })
		return devices, nil
	}
	end, _ := pair.NodeEnd()
	if d, exists := devices[end]; exists {
		delete(devices, end)
		d.Name = c.LocalInterface
		devices[d.Name] = d
	}
	return devices, nil
}

// deleteLocal removes a local interface that this node holds.
func (n *node) deleteLocal(name string) {
	if pair, _ := local.Find(name); pair != nil {
		if err := pair.Delete(); err != nil {
			n.log.Warn("leaving a device behind", "interface", name, "error", err)
		}
	}
}

// clearLocal removes a local interface, unless a node holds it.
func (n *node) clearLocal(name string) {
	if name == "" {
		return
	}
	if removed, _ := local.Clear(name); removed {
		n.log.Info("removed a local interface", "interface", name)
	}
}

// removeStaleLocals removes the local interfaces that earlier nodes left.
func (n *node) removeStaleLocals() {
	devices, _ := net.Interfaces() // removeStaleHooks reports the same failure
	for _, d := range devices {
		n.clearLocal(d.Name)
	}
}
