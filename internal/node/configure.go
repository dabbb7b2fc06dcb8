//go:build linux

package node

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
)

// Start implements gnmiserver.Backend. It starts plugins without holding compiling, so
// that one which hangs delays no repair.
func (n *node) Start(ctx context.Context, data *datatree.Node) (release func(), err error) {
	c, err := new(yangconv.Decoder).Decode(yangconv.Schema().Select(yangconv.Path("schemes")).Of(data))
	if err != nil {
		return nil, err
	}
	started := n.now.Load().compiled.StartPlugins(ctx, n.plugins, c.Schemes, false)
	if err := started.Err(); err != nil {
		started.Release()
		return nil, markUnavailable(err)
	}
	return started.Release, nil
}

func markUnavailable(err error) error {
	if errors.Is(err, pluginhost.ErrUnavailable) {
		return gnmiserver.Unavailable(err)
	}
	return err
}

// Prepare implements gnmiserver.Backend.
func (n *node) Prepare(ctx context.Context, data *datatree.Node) (gnmiserver.Change, error) {
	n.compiling.Lock()
	next, err := n.compile(ctx, data)
	if err != nil {
		n.compiling.Unlock()
		return nil, markUnavailable(err)
	}
	acceptedBefore := n.restoring || gnmiserver.IsRollback(ctx)
	c := &change{node: n, next: next, acceptedBefore: acceptedBefore}
	if err = n.reserveInterfaces(next.Config, acceptedBefore); err == nil && !acceptedBefore {
		err = c.reserveLocal()
	}
	if err != nil {
		c.Abort()
		return nil, err
	}
	return c, nil
}

func (n *node) compile(ctx context.Context, data *datatree.Node) (*compile.Result, error) {
	c, err := n.decoder.Decode(data)
	if err != nil {
		return nil, err
	}
	learned, err := n.learnNIFT(c)
	if err != nil {
		return nil, gnmiserver.Internal(err)
	}
	return n.now.Load().compiled.Next(ctx, n.plugins, compile.Input{Config: withLocalInterface(c), Learned: learned, RetryPlugins: n.restoring})
}

// reserveInterfaces checks and reserves the devices that a configuration names for the first
// time. A missing device is an error only in a new configuration: one that disappeared later
// blocks neither other changes, nor a rollback, nor a restart.
func (n *node) reserveInterfaces(c *config.Config, acceptedBefore bool) error {
	var known []config.Interface
	if old := n.now.Load().compiled.Config; old != nil {
		known = old.Interfaces
	}
	devices, err := n.stack.Devices()
	if err != nil {
		return gnmiserver.Internal(err)
	}
	for _, in := range c.Interfaces {
		if in.Name == c.Node.LocalInterface || slices.ContainsFunc(known, func(k config.Interface) bool { return k.Name == in.Name }) {
			continue
		}
		switch device, exists := devices[in.Name]; {
		case !exists && (in.MayBeAbsent || acceptedBefore):
			n.log.Warn("waiting for a device to appear", "interface", in.Name)
		case !exists:
			err = errors.New("no such network device (set may-be-absent to wait for it)")
		case !device.Ethernet && !acceptedBefore:
			err = errors.New("not an Ethernet device")
		case !acceptedBefore:
			err = n.engine.Reserve(device.Index)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", yangconv.Path("interfaces", "interface", in.Name), err)
		}
	}
	return nil
}

// A change holds node.compiling until it is committed or aborted.
type change struct {
	*node
	next                         *compile.Result
	acceptedBefore, createdLocal bool
}

// reserveLocal provides a local interface that the configuration names for the first time.
func (c *change) reserveLocal() (err error) {
	if name := localName(c.next.Config); name != "" && name != localName(c.now.Load().compiled.Config) {
		_, c.createdLocal, err = c.provideLocal(c.next.Config.Node)
	}
	return err
}

func (c *change) unreserveLocal() {
	if c.createdLocal {
		c.deleteLocal(localName(c.next.Config))
	}
}

func (c *change) Commit() error {
	defer c.compiling.Unlock()
	was := localName(c.now.Load().compiled.Config)
	if err := c.activateOrRevert(c.next, c.checkNewInterfaces); err != nil {
		c.unreserveLocal()
		return err
	}
	// Only now, since a device that is made again has lost its sockets' memberships.
	if was != localName(c.next.Config) {
		c.clearLocal(was)
	}
	// So that a new customer interface forwards by the time the Set is answered.
	for _, s := range c.now.Load().speakers {
		s.AwaitDiscovery()
	}
	c.decoder.Accept()
	if !c.next.Complete() {
		c.requestRecompile()
	}
	return nil
}

// checkNewInterfaces refuses a change that names an interface which cannot be used, unless that may be absent.
func (c *change) checkNewInterfaces(old *config.Config) error {
	for _, in := range c.next.Config.Interfaces {
		isNew := old == nil || !slices.ContainsFunc(old.Interfaces, func(k config.Interface) bool { return k.Name == in.Name })
		if fault := c.now.Load().adjacencies.faults[in.Name]; fault != "" && isNew && !in.MayBeAbsent && !c.acceptedBefore {
			return fmt.Errorf("%s: %s", yangconv.Path("interfaces", "interface", in.Name), fault)
		}
	}
	return nil
}

func (c *change) Abort() {
	defer c.compiling.Unlock()
	c.next.Release(c.now.Load().compiled)
	c.unreserveLocal()
	c.engine.Unreserve()
}

// activateOrRevert activates next or, if that fails, the present configuration again. The
// caller holds compiling.
func (n *node) activateOrRevert(next *compile.Result, check func(old *config.Config) error) error {
	n.activating.Lock()
	defer n.activating.Unlock()
	old := n.now.Load().compiled
	err := n.activate(next)
	if err == nil && check != nil {
		err = check(old.Config)
	}
	if err != nil {
		if old.Config != nil {
			err = errors.Join(err, n.activate(old))
		}
		next.Release(old)
		return err
	}
	old.Release(next)
	return nil
}
