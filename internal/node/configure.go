//go:build linux

package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/discovery"
	"github.com/mrh-nos/mrh-nos/internal/node/routing"
)

// backend is the node as its gNMI server sees it.
type backend struct {
	*loop
	server          *gnmiserver.Server
	plugins         *pluginhost.Host
	sweeper         *sweeper
	security        *auth.Authenticator // nil without a TCP listener
	droppedLogLines func() uint64
	derived         atomic.Pointer[derived]

	// These need no lock, because the server makes one change at a time.
	decoder   yangconv.Decoder
	restoring bool // the first configuration comes from the store
}

// Start implements gnmiserver.Backend.
func (b *backend) Start(ctx context.Context, data *datatree.Node) (release func(), err error) {
	c, err := new(yangconv.Decoder).Decode(yangconv.Schema().Select(yangconv.Path("schemes")).Of(data))
	if err != nil {
		return nil, err
	}
	started := b.now.Load().compiled.StartPlugins(ctx, b.plugins, c.Schemes, false)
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

type retriedKey struct{}

// retryPlugins starts the plugins that a stored configuration had to do without, until ctx ends.
func (b *backend) retryPlugins(ctx context.Context) {
	for !b.now.Load().compiled.HasAllPlugins() {
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryInterval):
		}
		now := b.now.Load().compiled
		started := now.StartPlugins(ctx, b.plugins, now.Config.Schemes, true)
		if started.Any() {
			if err := b.server.Reapply(context.WithValue(ctx, retriedKey{}, started)); err != nil && ctx.Err() == nil {
				b.log.Error("cannot use a plugin that has started at last", "error", err)
			}
		}
		started.Release()
	}
}

// A change is a configuration that is ready to take effect. The loop keeps running while it is prepared, so base
// may be out of date.
type change struct {
	*backend
	base     compile.Base
	result   *compile.Result
	found    *discovery.Result
	routes   *routing.Routes
	prepared *compile.Prepared
	// acceptedBefore is set for a stored configuration, or one that a rollback returns to.
	acceptedBefore, createdLocal bool
}

// Prepare implements gnmiserver.Backend.
func (b *backend) Prepare(ctx context.Context, data *datatree.Node) (gnmiserver.Change, error) {
	decoded, err := b.decoder.Decode(data)
	if err != nil {
		return nil, err
	}
	if decoded.Peering.Enabled() && !decoded.Node.Discovery.Enabled {
		return nil, fmt.Errorf("%s: peers need %s", yangconv.Path("peering"), yangconv.Path("node", "discovery", "config", "enabled"))
	}
	started, retries := ctx.Value(retriedKey{}).(compile.Started)
	c := &change{backend: b, prepared: new(compile.Prepared), acceptedBefore: b.restoring || gnmiserver.IsRollback(ctx)}
	c.result, err = b.now.Load().compiled.Next(ctx, b.plugins, compile.Input{Config: withLocalInterface(decoded), RetryPlugins: b.restoring || retries, Started: started})
	if err != nil {
		return nil, markUnavailable(err)
	}
	if err := c.prepare(ctx, b.restoring || retries); err != nil {
		c.Abort()
		return nil, markUnavailable(err)
	}
	return c, nil
}

func (c *change) prepare(ctx context.Context, refusesNoTree bool) (err error) {
	devices, err := c.stack.Devices()
	if err != nil {
		return gnmiserver.Internal(err)
	}
	var now running
	var picked discovery.State
	if err := c.do(ctx, func() {
		now, picked = c.next, c.discovery
		c.base = compile.Base{Result: now.compiled, Routes: now.routes, Trees: c.trees.Encoded(), Restoring: refusesNoTree}
	}); err != nil {
		return err
	}
	c.found = picked.Expand(time.Now(), discovery.Input{Configured: c.result.Config, Devices: devices, Sessions: now.sessions, Nodes: now.nodes}, now.config)
	next, nodes := c.found.Config, now.nodes
	if !c.acceptedBefore && c.lacksKey(c.result.Config) && !c.lacksKey(c.base.Result.Config) {
		return fmt.Errorf("%s: %w", yangconv.Path("node", "discovery", "config", "enabled"), errNoKey)
	}
	fromKernel, err := c.links.NIFTFromRoutes(next, devices)
	if err != nil {
		return gnmiserver.Internal(err)
	}
	if c.routes, err = compile.RoutesOf(next, c.base.Routes, routing.Match(next.Domain, nodes), fromKernel); err != nil {
		return err
	}
	prepared, err := c.result.Prepare(ctx, c.routes, c.base)
	if err != nil {
		return err
	}
	c.prepared = prepared
	ended := c.do(ctx, func() {
		err = c.reserveInterfaces(devices)
		if name := localName(next); err == nil && !c.acceptedBefore && name != "" && name != localName(c.base.Result.Config) {
			_, c.createdLocal, err = c.local.provide(next.Node)
		}
	})
	if err := cmp.Or(ended, err); err != nil {
		return err
	}
	c.engine.Link(c.schemes.kernelForwarders(prepared.Forwarders))
	return nil
}

var errNoKey = errors.New("discovery on a core interface or of peers needs a key: start the node with --key-file")

func (l *loop) lacksKey(c *config.Config) bool {
	hasCore := slices.ContainsFunc(interfacesOf(c), func(in config.Interface) bool { return !in.Customer })
	return c != nil && (hasCore || c.Peering.Enabled()) && c.Node.Discovery.Enabled && !l.neighbors.sessions.HasKey()
}

// newInterfaces returns the interfaces that this change adds, except for patterns and the local interface.
func (c *change) newInterfaces() []config.Interface {
	known := map[string]bool{c.result.Config.Node.LocalInterface: true}
	for _, in := range interfacesOf(c.base.Result.Config) {
		known[in.Name] = true
	}
	return slices.DeleteFunc(slices.Clone(c.result.Config.Interfaces), func(in config.Interface) bool { return known[in.Name] || config.IsPattern(in.Name) })
}

// reserveInterfaces checks and reserves the new interfaces' devices. A device that goes bad later
// blocks neither other changes, nor a rollback, nor a restart.
func (c *change) reserveInterfaces(devices map[string]netdev.Device) (err error) {
	for _, in := range c.newInterfaces() {
		switch device, exists := devices[in.Name]; {
		case !exists && (in.MayBeAbsent || c.acceptedBefore):
			c.log.Warn("waiting for a device to appear", "interface", in.Name)
		case c.acceptedBefore:
		case !exists:
			err = errors.New("no such network device (set may-be-absent to wait for it)")
		case !device.Supported():
			err = netdev.ErrUnsupportedDevice
		default:
			err = c.engine.Reserve(device.Index)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", yangconv.Path("interfaces", "interface", in.Name), err)
		}
	}
	return nil
}

func (c *change) Commit() (err error) {
	_ = c.do(context.Background(), func() { err = c.switchOrRevert() }) // the loop outlives the server
	if err != nil {
		c.release()
		return err
	}
	c.base.Result.Release(c.result)
	// Remove the old local interface only after success. If a revert had to create it again, programs would lose
	// the groups that they have joined on it.
	if was := localName(c.base.Result.Config); was != localName(c.result.Config) {
		c.local.clear(was)
	}
	// Wait for LAN discovery, so that a new customer interface forwards by the time the Set is answered.
	for _, s := range c.now.Load().speakers {
		s.AwaitDiscovery()
	}
	c.decoder.Accept()
	return nil
}

// switchOrRevert runs on the loop's goroutine.
func (c *change) switchOrRevert() error {
	old := c.next
	undo := &compile.Prepared{Forwarders: slices.Collect(maps.Values(c.schemes.loaded)), Backups: old.backups}
	if c.routes == c.base.Routes && slices.Equal(old.routes.Nodes, c.routes.Nodes) {
		c.routes = old.routes // which may be newer
	}
	err := c.switchTo(c.result, c.found, c.routes, c.prepared)
	for _, in := range c.newInterfaces() {
		if fault := c.next.faults[in.Name]; err == nil && fault != "" && !in.MayBeAbsent && !c.acceptedBefore {
			err = fmt.Errorf("%s: %s", yangconv.Path("interfaces", "interface", in.Name), fault)
		}
	}
	if err != nil && old.config != nil {
		undo.Trees = slices.Concat(slices.Collect(maps.Values(c.base.Trees))...)
		err = errors.Join(err, c.switchTo(old.compiled, old.found, old.routes, undo))
	}
	return err
}

func (l *loop) switchTo(result *compile.Result, found *discovery.Result, routes *routing.Routes, prepared *compile.Prepared) error {
	r := &l.next
	if r.routes != nil && !slices.Equal(r.routes.Nodes, routes.Nodes) {
		l.order = routing.Order{} // the schemes have been given the new NIFT already
	}
	r.compiled, r.config, r.found, r.routes, r.backups = result, found.Config, found, routes, cmp.Or(prepared.Backups, r.backups)
	// The trees must find their joined egresses under the new domain's indexes.
	r.learned = newLearned(r.nodes, routing.Match(r.config.Domain, r.nodes), r.config, routes.Topology)
	l.schemes.use(result, prepared.Forwarders...)
	l.trees.Configure(result, routes, prepared.Trees)
	l.trees.FollowAll()
	if slices.ContainsFunc(prepared.Trees, (*compile.Tree).WaitsForPlugin) || r.backups.WaitForPlugin() {
		l.retryLater()
	}
	l.mark(resultInput) // which starts the jobs
	return l.step(configInput)
}

func (c *change) Abort() {
	c.prepared.Close()
	c.release()
	_ = c.do(context.Background(), c.engine.Unreserve) // the loop outlives the server
}

func (c *change) release() {
	if c.createdLocal {
		c.local.delete(localName(c.result.Config))
	}
	c.result.Release(c.now.Load().compiled)
}
