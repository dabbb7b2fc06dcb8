package controller

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

const (
	retryInterval = 500 * time.Millisecond
	// maxRetryInterval bounds the pause between rounds that leave something undone. Each reads every node.
	maxRetryInterval = 30 * time.Second
)

// An Inventory is a topology, with a client for each of its routers.
type Inventory[C Client] struct {
	Topology *topology.Topology
	Nodes    map[string]C
}

// Check fails unless a controller can run with the inventory.
func (in Inventory[C]) Check() error {
	if _, err := in.Topology.Network(); err != nil {
		return err
	}
	return checkFleet(in.Topology, in.Nodes)
}

// A controller looks at all nodes whenever one connects or changes its name, as an emptied one does.
type controller struct {
	log      hclog.Logger
	topology *topology.Topology
	clients  map[string]Client

	watching  sync.WaitGroup
	stopWatch map[string]context.CancelFunc
	changed   chan struct{}

	progress map[string]progress
	// warnings has the last one logged for each node.
	warnings map[string]string
}

// Run configures nodes that come up empty and moves upgraded ones over, until ctx ends. It calls
// ready once it has tried each node. Each inventory from updates, which must have passed its
// Check, replaces the one before. Run closes each client once it has stopped using it.
func Run[C Client](ctx context.Context, first Inventory[C], updates <-chan Inventory[C], log hclog.Logger, ready func()) error {
	if err := first.Check(); err != nil {
		return err
	}
	c := &controller{
		log: log, clients: map[string]Client{}, stopWatch: map[string]context.CancelFunc{}, changed: make(chan struct{}, 1),
		progress: map[string]progress{}, warnings: map[string]string{},
	}
	defer c.watching.Wait()
	c.use(ctx, first.Topology, asClients(first.Nodes))
	unfinished := c.round(ctx)
	log.Info("running", "nodes", len(first.Nodes))
	ready()
	for pause := retryInterval; ; unfinished = c.round(ctx) {
		var retry <-chan time.Time
		if unfinished {
			retry = time.After(pause)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-retry:
			pause = min(2*pause, maxRetryInterval)
		case <-c.changed:
			pause = retryInterval
		case next := <-updates:
			c.use(ctx, next.Topology, asClients(next.Nodes))
			log.Info("read the topology again", "nodes", len(next.Nodes))
		}
	}
}

func asClients[C Client](nodes map[string]C) map[string]Client {
	clients := make(map[string]Client, len(nodes))
	for name, client := range nodes {
		clients[name] = client
	}
	return clients
}

// use switches to a topology.
func (c *controller) use(ctx context.Context, t *topology.Topology, clients map[string]Client) {
	for name, client := range c.clients {
		if clients[name] != client {
			c.stopWatch[name]()
			delete(c.stopWatch, name)
			delete(c.progress, name)
			delete(c.warnings, name)
		}
	}
	for name, client := range clients {
		if c.clients[name] != client {
			ctx, stop := context.WithCancel(ctx)
			c.stopWatch[name] = stop
			c.watching.Go(func() { c.watch(ctx, name, client) })
		}
	}
	c.topology, c.clients = t, clients
}

// watch subscribes to one node, and reconnects until ctx ends.
func (c *controller) watch(ctx context.Context, node string, client Client) {
	defer client.Close()
	for lastError := ""; ; {
		err := client.WatchData(ctx, []string{"/mrh/node/config/name"}, func(*datatree.Node) {
			if lastError != "" {
				c.log.Info("connected", "node", node)
				lastError = ""
			}
			select {
			case c.changed <- struct{}{}:
			default:
			}
		})
		if ctx.Err() == nil && err.Error() != lastError {
			lastError = err.Error()
			c.log.Warn("not connected; retrying", "node", node, "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryInterval):
		}
	}
}

// round reads the nodes and does what they need. It reports whether something is left to try again.
func (c *controller) round(ctx context.Context) (unfinished bool) {
	s := takeSurvey(ctx, c.clients)
	heard := s.checkHeard(c.topology) == nil
	reports := map[string]*report{}
	for _, r := range s {
		if reports[r.name] = r; r.older && c.progress[r.name] != toldToUpgrade {
			c.progress[r.name] = toldToUpgrade
			c.log.Warn("the node is of an earlier release, and this controller neither routes around its failed links nor follows its joins: "+
				"upgrade the node, or run the controller of its release until then", "node", r.name)
		}
	}
	for _, result := range fleet.Ask(ctx, reports, func(ctx context.Context, node string, r *report) (progress, error) {
		switch was := c.progress[node]; {
		case r.isEmpty():
			return was, c.configureEmpty(ctx, s, r)
		case r.err != nil || r.older:
			return was, nil
		default:
			return c.moveOver(ctx, s, r, was, heard)
		}
	}) {
		node, err := result.Node, result.Err
		c.progress[node] = result.Value
		unfinished = unfinished || err != nil || reports[node].err != nil || result.Value == computesNIFT && !s.hasOlder()
		if err == nil {
			delete(c.warnings, node)
		} else if ctx.Err() == nil && c.warnings[node] != err.Error() {
			c.warnings[node] = err.Error()
			c.log.Warn("cannot configure; retrying", "node", node, "error", err)
		}
	}
	return unfinished
}

// configureEmpty gives a node the file's configuration, unless that would undo an apply of another file.
func (c *controller) configureEmpty(ctx context.Context, s survey, r *report) error {
	plan, err := s.plan(ctx, c.topology, []*report{r})
	if err != nil {
		return err
	}
	network, err := plan.Topology.Network()
	if err != nil {
		return err
	}
	domain := network.Config(r.name).Domain
	if slices.ContainsFunc(s, func(other *report) bool { return len(other.config.Domain) > 0 }) &&
		!slices.ContainsFunc(s, func(other *report) bool { return slices.EqualFunc(other.config.Domain, domain, sameNode) }) {
		return errors.New("the node is empty, and the other nodes run another topology than the file's: run apply")
	}
	if named, err := r.client.GetConfig(ctx, "/mrh/node/config/name"); err != nil || named.Child("mrh", "node", "config", "name") != nil {
		return err // or an apply came first
	}
	c.log.Info("configuring an empty node", "node", r.name)
	return plan.Apply(ctx, false)[0].Err
}

// sameNode compares two entries of a domain, but for which links are enabled.
func sameNode(a, b *config.DomainNode) bool {
	x, y := *a, *b
	x.Links, y.Links = nil, nil
	return reflect.DeepEqual(x, y) && slices.EqualFunc(a.Links, b.Links, func(l, m config.DomainLink) bool {
		l.Disabled = m.Disabled
		return l == m
	})
}
