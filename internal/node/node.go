//go:build linux

// Package node is one running router. It puts each configuration that the gNMI
// server accepts into effect, follows the kernel's devices, routes and
// neighbors, and reports state.
package node

import (
	"context"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/gen/flowv1"
	"github.com/mrh-nos/mrh-nos/gen/probev1"
	"github.com/mrh-nos/mrh-nos/internal/base/version"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/store"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
)

// Options are the settings that gNMI cannot change.
type Options struct {
	// ConfigFile is used unless StateDir holds a configuration.
	ConfigFile string
	// Shorthand is written over that configuration.
	Shorthand Shorthand
	StateDir  string
	PluginDir string
	Listen    []string
	Security  auth.Options
	// KeyFile, if set, authenticates and encrypts the sessions with other nodes.
	KeyFile  string
	Datapath forward.Datapath
	Logger   hclog.Logger
	// DroppedLogLines counts what Logger could not write.
	DroppedLogLines func() uint64
	// KeepFor, if not zero, is how long the kernel datapath and the joined groups outlive the process.
	KeepFor time.Duration
	// RuntimeDir holds the joined groups during a restart. It defaults to StateDir.
	RuntimeDir string
	// StopsForGood, if not nil, is called as the node ends. If it returns true, nothing is kept despite KeepFor.
	StopsForGood func() bool
	// Reloads has a signal whenever KeyFile and the files of Security are to be read again.
	Reloads <-chan os.Signal
	// LowMemory is for a machine that runs many nodes. See lowmemory.go.
	LowMemory bool
	// Ready is called once the node forwards and listens.
	Ready func()
}

// A node starts and stops the parts of one router.
type node struct {
	*backend
	// leavesDatapath is set while a datapath, this node's or an earlier one's, would outlive the process.
	leavesDatapath bool
}

// Run runs a node until ctx ends.
func Run(ctx context.Context, o Options) error {
	n := &node{backend: &backend{droppedLogLines: o.DroppedLogLines}}
	serverOptions := gnmiserver.Options{Schema: yangconv.Schema(), Backend: n.backend, Logger: o.Logger.Named("gnmi")}
	var first *datatree.Node
	if o.StateDir != "" {
		stored, err := store.Open(o.StateDir, yangconv.Schema())
		if err != nil {
			return err
		}
		defer stored.Close()
		serverOptions.Store = stored
		first, n.restoring = stored.Config()
	}
	first, err := n.firstConfig(first, o)
	if err == nil {
		first, err = o.Shorthand.apply(first, o.StateDir, o.Logger)
	}
	if err != nil {
		return err
	}
	n.server = gnmiserver.New(serverOptions)
	if n.loop, err = openLoop(o, n.server.Changed); err != nil {
		return err
	}
	defer n.close(o)
	n.sweeper = newSweeper(n.loop, o.LowMemory)
	probev1.RegisterProberServer(n.server, prober{loop: n.loop})
	flowv1.RegisterFlowsServer(n.server, flows.Service{Table: n.flows})

	o.Security.StateDir, o.Security.Logger = o.StateDir, serverOptions.Logger
	o.Security.StartIfExpired = n.restoring // a router in service must forward again after a reboot
	listeners, err := gnmiserver.Listen(o.Listen, o.Security)
	if err != nil {
		return err
	}
	defer listeners.Close()
	n.security = listeners.Authenticator()
	return n.serve(ctx, o, first, listeners)
}

func (n *node) firstConfig(stored *datatree.Node, o Options) (*datatree.Node, error) {
	switch {
	case o.ConfigFile == "":
		return stored, nil
	case n.restoring:
		o.Logger.Info("using the stored configuration; --config counts only on the first start", "ignored", o.ConfigFile)
		return stored, nil
	}
	return yangconv.ReadFile(o.ConfigFile)
}

func (n *node) serve(ctx context.Context, o Options, first *datatree.Node, listeners *gnmiserver.Listeners) (err error) {
	n.plugins, err = pluginhost.New(pluginhost.Config{
		Dir: o.PluginDir, ShareBundled: o.LowMemory, Logger: o.Logger.Named("plugin"),
		OnChange: func() {
			n.changed(yangconv.Path("schemes"))
			n.mark(pluginInput)
		},
	})
	if err != nil {
		return err
	}
	inherits, err := n.findEarlierNode(o)
	if err != nil {
		return err
	}
	// The loop ends last, as a Set that is under way needs it.
	var looping, tasks sync.WaitGroup
	loopCtx, stopLoop := context.WithCancel(context.WithoutCancel(ctx))
	ctx, stop := context.WithCancel(ctx)
	defer func() {
		stop()
		tasks.Wait()
		stopLoop()
		looping.Wait()
		n.schemes.jobs.Wait()
	}()
	looping.Go(func() { n.run(loopCtx) })
	switch err := n.server.Load(ctx, first); {
	case ctx.Err() != nil:
		return nil // being told to stop is no fault of the configuration
	case err != nil && o.ConfigFile != "" && !n.restoring:
		return fmt.Errorf("%s: %w", o.ConfigFile, err)
	case err != nil:
		return err
	}
	n.restoring = false
	o.Shorthand.remember(o.StateDir, n.log)
	_ = n.do(loopCtx, func() { n.edge.groups.restored = nil }) // the loop runs

	tasks.Go(func() { n.identity.keep(ctx, n.log) })
	tasks.Go(func() { n.sweeper.run(ctx) })
	tasks.Go(func() { n.links.PollCarriers(ctx, func() { n.mark(kernelInput) }) })
	tasks.Go(func() { n.retryPlugins(ctx) })
	tasks.Go(func() { n.followCertificates(ctx, o.Reloads) })
	if inherits {
		if err := n.takeOver(ctx); ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
	}
	_ = n.do(loopCtx, n.losses.start) // the loop runs
	n.removeStaleHooks()
	n.local.removeStale()
	n.removeStalePeers()

	datapath, reason := n.engine.Datapath()
	n.leavesDatapath = o.KeepFor > 0 && datapath == forward.Kernel
	if o.KeepFor > 0 {
		tasks.Go(func() { n.edge.groups.keep(ctx, o.KeepFor, n.log, n.savedJoins) })
		if !n.leavesDatapath {
			n.log.Warn("the socket datapath ends with this process, so --keep-forwarding keeps only the joined groups")
		}
	}
	n.log.Info("running", "version", version.String(), "datapath", datapath, "reason", reason, "gnmi", listeners.Addresses())
	if o.StateDir == "" {
		n.log.Warn("without --state-dir, changes made over gNMI end with this process")
	}
	o.Ready()
	return n.server.Serve(ctx, listeners)
}

func (n *node) close(o Options) {
	forGood := o.StopsForGood != nil && o.StopsForGood()
	leaves, last := n.leavesDatapath && !forGood, n.now.Load()
	n.neighbors.sessions.Close(leaves)
	n.bfd.Close(leaves)
	if !leaves {
		_ = n.edge.advertiser.Update(nil) // sends the terminations; only adding an interface can fail
	}
	n.edge.advertiser.Close()
	n.proxies.close()
	n.links.Close()
	n.watcher.Close()
	var closing sync.WaitGroup
	for _, q := range last.queriers {
		closing.Go(q.Close)
	}
	closing.Wait()
	if leaves {
		n.leaveDatapath()
	} else {
		// The peers are told to take over only once nothing is forwarded here.
		n.engine.Detach()
		if n.leavesDatapath {
			n.removeStaleHooks() // an earlier node's, if this one had not taken over yet
		}
		n.edge.stop(customers{speakers: last.speakers}, customers{})
		n.engine.Close()
		if forGood || o.KeepFor == 0 {
			n.local.clear(localName(last.config))
		}
	}
	if n.peers.Close(leaves); n.leavesDatapath && !leaves {
		n.removeStalePeers() // an earlier node's, if this one had no configuration yet
	}
	if forGood && o.KeepFor > 0 {
		n.edge.groups.remove()
	}
	if n.plugins != nil {
		n.plugins.Close()
	}
	n.stack.Close()
}
