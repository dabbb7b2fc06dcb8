//go:build linux

package node

import (
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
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
	if in := &out.Interfaces[i]; in.Customer { // compile refuses a core interface of that name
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

// localInterface makes and removes the device through which the machine's own programs take part.
type localInterface struct {
	log    hclog.Logger
	engine *forward.Engine
	stack  *netdev.Stack
	warn   rate.Sometimes
}

// provide makes the local interface, unless it exists, and sets it up. After an error, it has made nothing.
func (li *localInterface) provide(c config.Node) (pair *local.Pair, created bool, err error) {
	if pair, err = local.Find(c.LocalInterface); pair == nil && err == nil {
		pair, err = local.Create(c.LocalInterface)
		created = err == nil
	}
	if err == nil {
		_, ifindex := pair.NodeEnd()
		err = li.engine.Reserve(ifindex)
	}
	if err == nil {
		err = pair.SetUp(c)
	}
	if err == nil {
		return pair, created, nil
	}
	if created {
		li.delete(c.LocalInterface)
	}
	return nil, false, fmt.Errorf("%s: %q: %w", yangconv.Path("node", "config", "local-interface"), c.LocalInterface, err)
}

// readDevices returns the kernel's devices, in which the local interface's name stands for the
// node's end of it. It first undoes whatever others have done to that interface. If it cannot,
// the interface is absent, which must not keep the node from following its links.
func (li *localInterface) readDevices(c config.Node) (map[string]netdev.Device, error) {
	if c.LocalInterface == "" {
		return li.stack.Devices()
	}
	pair, _, problem := li.provide(c)
	devices, err := li.stack.Devices()
	if err != nil {
		return nil, err
	}
	delete(devices, c.LocalInterface)
	if problem != nil {
		li.warn.Do(func() { li.log.Warn("the local interface is absent", "cause", problem) })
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

// delete removes a local interface that this node holds.
func (li *localInterface) delete(name string) {
	if pair, _ := local.Find(name); pair != nil {
		if err := pair.Delete(); err != nil {
			li.log.Warn("leaving a device behind", "interface", name, "error", err)
		}
	}
}

// clear removes a local interface, unless a node holds it.
func (li *localInterface) clear(name string) {
	if name == "" {
		return
	}
	if removed, _ := local.Clear(name); removed {
		li.log.Info("removed a local interface", "interface", name)
	}
}

// removeStale removes the local interfaces that earlier nodes left.
func (li *localInterface) removeStale() {
	devices, _ := net.Interfaces() // removeStaleHooks reports the same failure
	for _, d := range devices {
		li.clear(d.Name)
	}
}
