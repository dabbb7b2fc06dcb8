package controller

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

const (
	retryInterval = 500 * time.Millisecond
	// startTimeout is how long the start waits for one more node to answer.
	startTimeout = 5 * time.Second
)

// watched lists the state that the controller reacts to, and the configuration that it
// goes by and writes. It compares what nodes report with what they should have, and
// keeps no record of its Sets. So it recovers from its own restart, a node's restart and
// a lost reply in the same way. The paths name no leaf that an earlier release lacks.
var watched = []string{
	"/mrh/links/link/state/oper-status",
	"/mrh/links/link/config",
	"/mrh/interfaces/interface/membership/groups",
	"/mrh/node/config",
	"/mrh/nift/entry/config",
	"/mrh/domain/nodes/node/config",
	"/mrh/domain/nodes/node/links/link/config",
	"/mrh/trees/tree/config",
}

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

// The controller takes links, costs and trees from the nodes, and not from its topology
// file. So it cannot undo an apply, whichever file that used.
type controller struct {
	log     hclog.Logger
	running sync.WaitGroup

	mu         sync.Mutex // guards all below, and what the types say
	topology   *topology.Topology
	fileTrees  map[string]*topology.Tree // the dynamic ones
	workers    map[string]*worker
	started    bool
	electionID electionID
	graphs     map[graphDigest]*graph
	groups     map[string]*group // by address
}

// Run reconfigures the nodes as links fail and hosts join, until ctx ends. It calls ready
// once each node has reported, failed to connect or timed out. Each inventory from
// updates, which must have passed its Check, replaces the one before. Run closes each
// client once it has stopped using it.
func Run[C Client](ctx context.Context, first Inventory[C], updates <-chan Inventory[C], log hclog.Logger, ready func()) error {
	if err := first.Check(); err != nil {
		return err
	}
	c := &controller{
		log: log, electionID: firstElectionID(),
		workers: map[string]*worker{}, graphs: map[graphDigest]*graph{}, groups: map[string]*group{},
	}
	defer c.running.Wait()
	heard := make(chan struct{}, len(first.Nodes))
	c.use(ctx, first.Topology, asClients(first.Nodes), func() { heard <- struct{}{} })
	awaitAll(ctx, heard)
	c.mu.Lock()
	c.started = true
	c.wakeAll()
	c.mu.Unlock()
	log.Info("running", "nodes", len(first.Nodes))
	ready()
	for {
		select {
		case <-ctx.Done():
			return nil
		case next := <-updates:
			c.use(ctx, next.Topology, asClients(next.Nodes), func() {})
			log.Info("read the topology again", "nodes", len(next.Nodes))
		}
	}
}

// awaitAll waits for every node's first report. Until then a failed link may look
// healthy, and configuring would undo the repairs of an earlier controller.
func awaitAll(ctx context.Context, heard <-chan struct{}) {
	for range cap(heard) {
		select {
		case <-heard:
		case <-ctx.Done():
			return
		case <-time.After(startTimeout):
			return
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

// use switches to a topology. Each new worker calls heard once it has tried its node.
func (c *controller) use(ctx context.Context, t *topology.Topology, clients map[string]Client, heard func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.topology, c.fileTrees = t, map[string]*topology.Tree{}
	for i := range t.Trees {
		if t.Trees[i].Dynamic {
			c.fileTrees[t.Trees[i].Name] = &t.Trees[i]
		}
	}
	for name, w := range c.workers {
		if clients[name] != w.client {
			w.stop()
			c.disconnect(w)
			c.indexGroups(w, w.report, nil)
			c.indexTrees(w, w.report, nil)
			delete(c.workers, name)
			continue
		}
		c.indexTrees(w, w.report, nil)
		c.indexTrees(w, nil, w.report)
		w.repairBy(time.Now())
	}
	for _, g := range c.graphs {
		c.pairLinks(g)
	}
	for name, client := range clients {
		if c.workers[name] != nil {
			continue
		}
		ctx, stop := context.WithCancel(ctx)
		w := newWorker(name, client, stop)
		c.workers[name] = w
		c.running.Go(func() {
			var loops sync.WaitGroup
			loops.Go(func() { c.watch(ctx, w, sync.OnceFunc(heard)) })
			loops.Go(func() { c.reconcileLoop(ctx, w) })
			loops.Wait()
			_ = client.Close()
		})
	}
}

// watch subscribes to one node, and reconnects until ctx ends.
func (c *controller) watch(ctx context.Context, w *worker, heard func()) {
	for lastError := ""; ; {
		connection, cancel := context.WithCancel(ctx)
		var calls sync.WaitGroup
		first := true
		err := w.client.WatchData(connection, watched, func(root *datatree.Node) {
			c.observe(w, root.Child("mrh"))
			if !first {
				return
			}
			if first = false; lastError != "" {
				c.log.Info("connected", "node", w.name)
				lastError = ""
			}
			calls.Go(func() { c.claimLoop(connection, w, heard) })
			calls.Go(func() { c.followFlows(connection, w) })
		})
		cancel()
		calls.Wait()
		if ctx.Err() != nil {
			return
		}
		c.mu.Lock()
		c.disconnect(w)
		c.mu.Unlock()
		heard()
		if err.Error() != lastError {
			lastError = err.Error()
			c.log.Warn("not connected; retrying", "node", w.name, "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryInterval):
		}
	}
}

// observe takes a node's report, and looks only at the parts that it does not share with the last.
func (c *controller) observe(w *worker, report *datatree.Node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.workers[w.name] != w {
		return
	}
	before, isFirst := w.report, !w.connected
	w.report, w.connected = report, true
	changed := func(section string) bool { return isFirst || before.Child(section) != report.Child(section) }
	c.indexGroups(w, before, report)
	c.indexTrees(w, before, report)
	if isFirst {
		c.recheckTreesTo(w.name)
		c.recheckFlowsTo(w.name)
	}
	if isFirst || graphDiffers(before, report) {
		c.readGraph(w)
		w.recheckTrees()
	}
	if changed("links") {
		c.updateLinks(w.name)
	}
	if changed("nift") {
		c.wakeOrdered()
	}
	if w.repairAt.IsZero() && (changed("nift") || changed("domain")) || changed("node") {
		w.repairBy(time.Now())
	}
}

// disconnect keeps the node's last report, to compare the next one with.
func (c *controller) disconnect(w *worker) {
	if !w.connected {
		return
	}
	w.connected = false
	c.setMastership(w, unclaimed)
	c.setGraph(w, nil)
	c.updateLinks(w.name)
}

func (c *controller) wakeAll() {
	for _, w := range c.workers {
		w.signal()
	}
}
