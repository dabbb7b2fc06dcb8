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
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/mrh-nos/mrh-nos/gen/flowv1"
	"github.com/mrh-nos/mrh-nos/gen/probev1"
	"github.com/mrh-nos/mrh-nos/internal/base/version"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/store"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
)

// Options are the settings that gNMI cannot change.
type Options struct {
	// ConfigFile is used unless StateDir holds a configuration.
	ConfigFile string
	StateDir   string
	PluginDir  string
	Listen     []string
	Security   auth.Options
	Datapath   forward.Datapath
	Logger     hclog.Logger
	// DroppedLogLines counts what Logger could not write.
	DroppedLogLines func() uint64
	// KeepFor, if not zero, is how long the kernel datapath and the joined groups outlive the process.
	KeepFor time.Duration
	// RuntimeDir holds the joined groups meanwhile. It defaults to StateDir.
	RuntimeDir string
	// StopsForGood is asked as the node ends. If it is set and says so, nothing is kept.
	StopsForGood func() bool
	// Reloads has a signal whenever the files of Security are to be read again.
	Reloads <-chan os.Signal
	// LowMemory is for a machine that runs many nodes. See lowmemory.go.
	LowMemory bool
	// Ready is called once the node forwards and listens.
	Ready func()
}

type node struct {
	log             hclog.Logger
	droppedLogLines func() uint64
	server          *gnmiserver.Server
	plugins         *pluginhost.Host
	engine          engine
	stack           networkStack
	watcher         watcher
	// security is nil without a TCP listener.
	security *auth.Authenticator

	flows        *flows.Table
	rangeTraffic atomic.Pointer[rangeTraffic]

	searches onLinkSearches
	repair   localRepair
	unused   unusedSchemes

	bfd            monitor
	sessionChanges chan struct{}

	advertiser *membership.Advertiser
	warnLocal  rate.Sometimes

	// leavesDatapath is set while a datapath, this node's or an earlier one's, would outlive the process.
	leavesDatapath bool
	groups         groupFile

	// compiling is held from the start of a compilation until its result is activated or
	// discarded.
	compiling     sync.Mutex
	decoder       yangconv.Decoder
	pluginChanges chan struct{}
	flowChanges   chan struct{}
	recompiles    chan struct{}
	restoring     bool // the first configuration comes from the store

	// activating is held while the running state changes. It is never held while waiting for a
	// plugin, so a failed link is always handled at once.
	activating sync.Mutex
	now        atomic.Pointer[running]
	// installing is what now will be. The datapath asks about its trees as soon as it has them.
	installing atomic.Pointer[running]
}

// running is the node at one moment. It is immutable.
type running struct {
	compiled    *compile.Result
	adjacencies *adjacencyTable
	schemes     map[*compile.Scheme]*forward.Scheme
	queriers    map[string]querier
	speakers    map[int]speaker // by device
	customers   int             // interfaces
}

func newNode(log hclog.Logger) *node {
	n := &node{recompiles: make(chan struct{}, 1), pluginChanges: make(chan struct{}, 1), log: log, advertiser: membership.NewAdvertiser(log)}
	n.warnLocal.Interval = time.Minute
	n.sessionChanges = make(chan struct{}, 1)
	n.bfd = bfd.NewMonitor(func() { signal(n.sessionChanges) }, func() bool { return n.engine.IsStalled() })
	n.repair.holdEnds = make(chan struct{}, 1)
	n.groups.changes = make(chan struct{}, 1)
	n.searches.changes, n.searches.running = make(chan struct{}, 1), map[netdev.OnLinkQuery]*search{}
	n.flowChanges = make(chan struct{}, 1)
	n.flows = flows.NewTable(n.flowEvents())
	n.rangeTraffic.Store(new(rangeTraffic))
	n.now.Store(&running{compiled: new(compile.Result), adjacencies: new(adjacencyTable)})
	return n
}

// Run runs a node until ctx ends.
func Run(ctx context.Context, o Options) error {
	n := newNode(o.Logger)
	n.unused.waits, n.droppedLogLines = o.LowMemory, o.DroppedLogLines
	serverOptions := gnmiserver.Options{Schema: yangconv.Schema(), Backend: n, Logger: o.Logger.Named("gnmi")}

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
	first, err := n.firstConfig(first, o.ConfigFile)
	if err != nil {
		return err
	}
	n.server = gnmiserver.New(serverOptions)
	probev1.RegisterProberServer(n.server, prober{node: n})
	flowv1.RegisterFlowsServer(n.server, flows.Service{Table: n.flows})

	if n.engine, err = forward.Start(o.Datapath, o.datapathSize(), o.KeepFor, o.Logger.Named("forward")); err != nil {
		return err
	}
	o.Security.StateDir, o.Security.Logger = o.StateDir, serverOptions.Logger
	o.Security.StartIfExpired = n.restoring // a router in service must forward again after a reboot
	defer n.close(o)
	listeners, err := gnmiserver.Listen(o.Listen, o.Security)
	if err != nil {
		return err
	}
	defer listeners.Close()
	n.security = listeners.Authenticator()
	return n.serve(ctx, o, first, listeners)
}

func (n *node) firstConfig(stored *datatree.Node, file string) (*datatree.Node, error) {
	switch {
	case file == "":
		return stored, nil
	case n.restoring:
		n.log.Info("using the stored configuration; --config counts only on the first start", "ignored", file)
		return stored, nil
	}
	return yangconv.ReadFile(file)
}

func (n *node) serve(ctx context.Context, o Options, first *datatree.Node, listeners *gnmiserver.Listeners) (err error) {
	n.plugins, err = pluginhost.New(pluginhost.Config{
		Dir: o.PluginDir, ShareBundled: o.LowMemory, Logger: o.Logger.Named("plugin"),
		OnChange: func() {
			n.server.Changed(yangconv.Path("schemes"))
			signal(n.pluginChanges) // one that is back may bring its kernel forwarder
		},
	})
	if err != nil {
		return err
	}
	stack, err := netdev.OpenStack()
	if err != nil {
		return err
	}
	defer stack.Close()
	n.stack = stack
	// Watching starts first, so that no change slips between reading and watching.
	watcher, err := netdev.OpenWatcher(func(err error) {
		n.log.Error("may have missed a change in the kernel; reading its tables again", "error", err)
	})
	if err != nil {
		return err
	}
	defer watcher.Close()
	watcher.OnDeviceDown(n.repairDevice)
	n.watcher = watcher
	inherits, err := n.findEarlierNode(o)
	if err != nil {
		return err
	}
	switch err := n.server.Load(ctx, first); {
	case ctx.Err() != nil:
		return nil // being told to stop is no fault of the configuration
	case err != nil && o.ConfigFile != "" && !n.restoring:
		return fmt.Errorf("%s: %w", o.ConfigFile, err)
	case err != nil:
		return err
	}
	n.restoring = false
	n.groups.restored = nil

	ctx, stop := context.WithCancel(ctx)
	var following sync.WaitGroup
	defer following.Wait()
	defer stop()
	following.Go(func() { n.follow(ctx) })
	if o.LowMemory {
		following.Go(func() { returnMemory(ctx) })
	}
	following.Go(func() { n.followCertificates(ctx, o.Reloads) })
	if inherits {
		if done, err := n.takeOver(ctx); !done {
			return err
		}
	}
	n.removeStaleHooks()
	n.removeStaleLocals()

	datapath, reason := n.engine.Datapath()
	n.leavesDatapath = o.KeepFor > 0 && datapath == forward.Kernel
	if o.KeepFor > 0 {
		following.Go(func() { n.saveGroups(ctx, o.KeepFor) })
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
	leaves := n.leavesDatapath && !forGood
	n.bfd.Close(leaves)
	if !leaves {
		_ = n.advertiser.Update(nil) // sends the terminations; only adding an interface can fail
	}
	n.advertiser.Close()
	n.stopSearches()
	for _, q := range n.now.Load().queriers {
		q.Close()
	}
	if leaves {
		n.leaveDatapath()
	} else {
		// The peers are told to take over only once nothing is forwarded here.
		n.engine.Detach()
		if n.leavesDatapath {
			n.removeStaleHooks() // an earlier node's, if this one had not taken over yet
		}
		stopSpeakers(n.now.Load().speakers, nil)
		n.engine.Close()
		if forGood || o.KeepFor == 0 {
			n.clearLocal(localName(n.now.Load().compiled.Config))
		}
	}
	if forGood && o.KeepFor > 0 {
		n.groups.remove()
	}
	if n.plugins != nil {
		n.plugins.Close()
	}
}
