//go:build linux

package node

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/deadline"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/discovery"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/links"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/internal/node/peers"
	"github.com/mrh-nos/mrh-nos/internal/node/routing"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
	"github.com/mrh-nos/mrh-nos/internal/node/trees"
	"github.com/mrh-nos/mrh-nos/internal/node/upstream"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// retryInterval is the pause before another try at what the system or a plugin refused.
const retryInterval = 5 * time.Second

// An input is something that the loop follows. Each is one bit.
type input uint32

const (
	kernelInput  input = 1 << iota // devices, routes and neighbors, and the peers
	linkInput                      // BFD, sessions, and the links' timers
	learnedInput                   // other nodes' records
	flowInput                      // flows that start or end
	joinInput                      // what hosts want, here or at other nodes
	pluginInput                    // a plugin that has stopped or returned
	resultInput                    // what a job or a measurement has handed in
	configInput
)

// running is the node at one moment. Once published it is immutable.
type running struct {
	compiled *compile.Result
	// config is the compiled one, with what discovery has filled in.
	config  *config.Config
	found   *discovery.Result
	devices map[string]netdev.Device
	// faults says why the node cannot use some interfaces whose devices exist.
	faults   map[string]string
	links    *links.Table
	sessions *session.Reports
	peers    *peers.Report
	// lossPPM has the recent loss of each link that is measured.
	lossPPM map[fib.Port]uint32
	learned
	routes *routing.Routes
	// nift is the routes whose NIFT is in use. It lags behind routes until every scheme that needs a NIFT has
	// loaded the new one.
	nift    *routing.Routes
	backups *compile.Backups
	schemes map[string]installedScheme
	// upstreams are the domain's active upstream interfaces.
	upstreams []upstream.Interface
	customers
}

// The loop owns what the node runs. It takes note of which inputs have changed, and applies the
// difference. It never waits for a plugin, a disk or the verifier: jobs do, and hand it their results.
type loop struct {
	log     hclog.Logger
	engine  *forward.Engine
	stack   *netdev.Stack
	watcher *netdev.Watcher
	bfd     *bfd.Monitor
	changed func(...datatree.Path) // tells subscribers

	links     *links.Manager
	losses    *losses
	neighbors *neighbors
	peers     *peers.Manager
	edge      *edge
	proxies   *proxies
	local     *localInterface
	schemes   *schemes
	trees     *trees.Table
	flows     *flows.Table
	order     routing.Order
	identity  *identityFile

	dirty atomic.Uint32
	wake  chan struct{}
	calls chan func()
	now   atomic.Pointer[running]

	// Only the loop's goroutine uses the rest.
	next       running
	discovery  discovery.State
	ports      map[fib.Port]fib.Link
	fromKernel []fib.NIFTEntry
	progress   linkstate.Progress
	learnAt    time.Time // the next timer of the database, discovery or routing.Order
	retryAt    time.Time
	reinstall  bool
	// readers are closed once the datapath follows what has been published.
	readers []chan struct{}
}

// mark says that an input has changed, and wakes the loop. It never blocks.
func (l *loop) mark(in input) {
	l.dirty.Or(uint32(in))
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// do runs f on the loop's goroutine, between two steps, and waits for it, unless ctx ends first.
func (l *loop) do(ctx context.Context, f func()) error {
	done := make(chan struct{})
	select {
	case l.calls <- func() { f(); close(done) }:
		<-done
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// awaitDatapath returns once the trees and tables in the datapath follow all that has been published.
// So whoever reads that a link is down can rely on the trees to avoid it.
func (l *loop) awaitDatapath(ctx context.Context) error {
	follows := make(chan struct{})
	if err := l.do(ctx, func() { l.readers = append(l.readers, follows) }); err != nil {
		return err
	}
	select {
	case <-follows:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// releaseReaders wakes the callers of awaitDatapath. If they must still wait for a job, it returns when to try again.
func (l *loop) releaseReaders(now time.Time) (again time.Time) {
	if len(l.readers) > 0 {
		if again = l.schemes.awaitedUntil(); again.After(now) {
			return again
		}
	}
	for _, follows := range l.readers {
		close(follows)
	}
	l.readers = nil
	return time.Time{}
}

func (l *loop) run(ctx context.Context) {
	timer := time.NewTimer(math.MaxInt64)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.watcher.Changes():
			l.dirty.Or(uint32(kernelInput))
		case <-l.wake:
		case <-timer.C:
		case call := <-l.calls:
			call()
		}
		if l.next.config != nil {
			l.followInputs(ctx)
		}
		now := time.Now()
		if at := deadline.Earliest(l.learnAt, l.retryAt, l.releaseReaders(now), l.losses.advance(now, &l.next)); !at.IsZero() {
			timer.Reset(time.Until(at))
		}
	}
}

func (l *loop) followInputs(ctx context.Context) {
	dirty := l.takeDirty(time.Now())
	// New tables and trees go first, since reading the kernel takes longer than installing them.
	for _, some := range []input{dirty & resultInput, dirty &^ resultInput} {
		if some == 0 {
			continue
		}
		if err := l.step(some); err != nil {
			l.log.Error("cannot follow a change; trying again", "error", err)
		}
	}
	if dirty != 0 {
		l.schemes.startJobs(ctx, l)
		l.schemes.closeUnused()
	}
}

func (l *loop) takeDirty(now time.Time) input {
	dirty := input(l.dirty.Swap(0))
	if deadline.Passed(l.learnAt, now) {
		dirty |= learnedInput
	}
	if deadline.Passed(l.retryAt, now) {
		dirty, l.retryAt, l.reinstall = dirty|kernelInput|pluginInput, time.Time{}, true
	}
	return dirty
}

func (l *loop) retryLater() {
	if l.retryAt.IsZero() {
		l.retryAt = time.Now().Add(retryInterval)
	}
}

// step updates everything that depends on the dirty inputs. After an error, it has done what it could.
func (l *loop) step(dirty input) (err error) {
	old, r := l.now.Load(), &l.next
	l.edge.joins.apply()
	if dirty&joinInput != 0 && dirty&learnedInput == 0 {
		// Every node hears of each join, and for most it changes no tree.
		if l.followJoins(); dirty == joinInput && !l.trees.HasChanges() {
			return nil
		}
	}
	if dirty&(kernelInput|configInput) != 0 {
		err = l.readKernel()
	}
	// The links come first, as the routes follow from this node's own record too.
	if dirty&(kernelInput|linkInput) != 0 && dirty&configInput == 0 {
		err = errors.Join(err, l.resolveLinks())
	}
	resolved := *r
	if dirty&(kernelInput|linkInput|learnedInput|configInput) != 0 {
		err = errors.Join(err, l.learn(dirty))
	}
	if ports := l.schemes.ports(r.routes); dirty&configInput != 0 || r.config != old.config || !maps.Equal(ports, l.ports) || r.backups != old.backups ||
		l.neighbors.differ(&resolved, r) {
		l.ports = ports
		err = errors.Join(err, l.resolveLinks())
	}
	if dirty&configInput != 0 { // a flow whose configured tree is gone may belong to a dynamic range again
		for _, listed := range l.flows.Save() {
			l.trees.SetFlow(listed.Flow, true)
		}
	}
	for flow, exists := range l.flows.TakeChanges() {
		l.trees.SetFlow(flow, exists)
	}
	if dirty&pluginInput != 0 {
		l.trees.Retry()
		l.schemes.retry()
	}
	r.schemes = l.schemes.arrange(r, dirty&(pluginInput|configInput) != 0)
	if l.schemes.haveNIFT(r) {
		r.nift = r.routes
	}
	changes := l.trees.TakeChanges()
	if err = errors.Join(err, l.install(old, changes)); err != nil || len(r.faults) > 0 {
		l.retryLater()
	}
	if r.found != old.found || len(r.found.Links) > 0 && !maps.Equal(r.schemes, old.schemes) {
		l.neighbors.describe(r)
	}
	if r.nift == r.routes {
		l.neighbors.database.SetProgress(l.progress, l.order.IsOrdered())
	}
	l.announce(old, r, changes)
	return err
}

// learn takes in what the other nodes have said, and routes by it.
func (l *loop) learn(dirty input) error {
	r, now, database := &l.next, time.Now(), l.neighbors.database
	expiresAt := database.Advance(now)
	changes, t, was, before := database.TakeChanges(), r.routes.Topology, r.learned, r.config
	nodes := r.nodes
	if changes.Nodes {
		nodes = database.Nodes()
	}
	if changes.Nodes || dirty&^(learnedInput|joinInput) != 0 || deadline.Passed(r.found.Again, now) {
		l.discover(now, nodes)
	}
	if changes.Nodes || dirty&configInput != 0 || r.config != before {
		records := routing.Match(r.config.Domain, nodes)
		next, err := t.Next(r.config.Domain, records)
		if err != nil {
			return err
		}
		t, r.learned = next, newLearned(nodes, records, r.config, next)
		if !maps.Equal(was.indexes, r.indexes) || !slices.Equal(was.unheard, r.unheard) {
			l.trees.FollowAll()
		}
	}
	if active := r.electUpstreams(); !slices.EqualFunc(active, r.upstreams, upstream.Interface.Equal) {
		r.upstreams = active
		l.trees.FollowAll()
	}
	l.followJoins()

	computed, progress, orderedBy := l.order.Step(now, r.config, t, func(e fib.NIFTEntry) (linkstate.Progress, bool) {
		return database.Progress(t.NodeAt(e.NextHopIndex).Address)
	})
	l.learnAt = deadline.Earliest(expiresAt, orderedBy, r.found.Again)
	routes, err := r.routes.Next(r.config, t, computed, l.fromKernel)
	if err != nil {
		return err
	}
	r.routes, l.progress = routes, progress
	l.trees.SetRoutes(routes)
	return nil
}

// followJoins takes in the other nodes' joins that have changed.
func (l *loop) followJoins() {
	if groups := l.neighbors.database.TakeGroups(); len(groups) > 0 {
		l.trees.FollowGroups(groups)
		l.proxies.follow(groups...)
		l.neighbors.announceJoins(groups...)
	}
}

// joined implements trees.Joined.
func (l *loop) joined(flow fib.Flow) (nodes []sdk.NodeIndex, decided bool) {
	r := &l.next
	for _, address := range l.neighbors.database.Wanting(flow.Group, flow.Source) {
		if index := r.indexes[address]; index != 0 {
			nodes = append(nodes, index)
		}
	}
	for _, in := range r.upstreams { // a proxy cannot know who listens beyond it
		if in.Name == "" && in.Join.AllowsGroup(flow.Group) && (!flow.Source.IsValid() || in.Join.AllowsSource(flow.Source)) {
			nodes = append(nodes, r.indexes[in.Node])
		}
	}
	answer, answered := l.flows.Answer(flow)
	for _, name := range answer {
		if n := r.routes.Node(name); n != nil && slices.Contains(r.unheard, name) {
			nodes = append(nodes, n.Index)
		}
	}
	slices.Sort(nodes)
	return slices.Compact(nodes), answered || len(r.unheard) == 0
}
