//go:build linux

package node

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/time/rate"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/discovery"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/links"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
	"github.com/mrh-nos/mrh-nos/internal/node/peers"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
	"github.com/mrh-nos/mrh-nos/internal/node/trees"
)

// openLoop opens the datapath and netlink, and connects the parts of a node. It touches no device.
func openLoop(o Options, changed func(...datatree.Path)) (_ *loop, err error) {
	l := &loop{log: o.Logger, changed: changed, wake: make(chan struct{}, 1), calls: make(chan func())}
	if l.engine, err = forward.Start(o.Datapath, o.datapathSize(), o.KeepFor, o.Logger.Named("forward")); err != nil {
		return nil, err
	}
	if l.neighbors, err = newNeighbors(o, l); err == nil {
		l.stack, err = netdev.OpenStack()
	}
	if err == nil { // watching starts before the first reading, so that no change slips between the two
		l.watcher, err = netdev.OpenWatcher(func(err error) {
			l.log.Error("may have missed a change in the kernel; reading its tables again", "error", err)
		})
	}
	if err != nil {
		l.engine.Close()
		return nil, err
	}

	l.peers = peers.NewManager(peers.Options{
		Keys: l.neighbors.sessions.PeerKeys, KeepFor: o.KeepFor, Changed: func() { l.mark(kernelInput) }, Logger: o.Logger.Named("peers"),
	})
	l.bfd = bfd.NewMonitor(func() { go l.links.FollowBFD() }, l.engine.IsStalled)
	l.links = links.NewManager(links.Options{Stack: l.stack, Datapath: l.engine, BFD: l.bfd.Reports, Changed: func() { l.mark(linkInput) }, Logger: l.log})
	l.losses = &losses{loop: l}
	l.watcher.OnDeviceDown(l.links.DeviceDown)
	l.local = &localInterface{log: l.log, engine: l.engine, stack: l.stack, warn: rate.Sometimes{Interval: time.Minute}}
	l.schemes = newSchemes(l.log, l.engine)
	l.schemes.unused.waits, l.schemes.unused.onUse = o.LowMemory, func() { l.mark(pluginInput) }
	l.trees = trees.NewTable(l.joined)
	l.proxies = &proxies{log: l.log, joins: l.neighbors.database, changed: changed}
	l.edge = &edge{
		log: l.log, engine: l.engine, advertiser: membership.NewAdvertiser(l.log), reach: l.reach, changed: changed,
		groups: &groupFile{changes: make(chan struct{}, 1)},
		joins: &joins{
			engine: l.engine, onReport: func() { l.mark(joinInput) },
			tell: func(group netip.Addr, j linkstate.Join) {
				l.neighbors.database.SetJoin(group, j)
				l.neighbors.announceJoins(group)
				l.proxies.follow(group)
			},
		},
		querierOf: func(name string) (querier, bool) {
			q, exists := l.now.Load().queriers[name]
			return q, exists
		},
	}
	l.flows = flows.NewTable(flows.Events{TakeChanges: func() { l.mark(flowInput) }, IsFollowed: func() { changed(yangconv.Path("trees"), yangconv.Path("flows")) }})
	l.discovery.Hostname, _ = os.Hostname() // discovery has a name for a machine without one
	l.discovery.Seed, l.identity = rand.Uint64(), &identityFile{pending: make(chan []byte, 1)}
	if dir := cmp.Or(o.StateDir, o.RuntimeDir); dir != "" {
		l.identity.path = filepath.Join(dir, identityFileName)
		if err := readJSON(l.identity.path, &l.discovery.Identity); err != nil {
			l.log.Warn("cannot restore this node's index and link numbers", "file", l.identity.path, "error", err)
			l.discovery.Identity = discovery.Identity{}
		}
	}
	l.next = running{compiled: new(compile.Result), found: new(discovery.Result), links: new(links.Table), sessions: new(session.Reports), backups: new(compile.Backups)}
	l.now.Store(new(l.next))
	return l, nil
}
