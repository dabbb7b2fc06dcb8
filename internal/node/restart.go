//go:build linux

package node

import (
	"cmp"
	"context"
	"net"
	"path/filepath"
	"sync"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
)

const (
	// takeoverTimeout bounds each wait for neighbors and plugins, which may be gone for good.
	takeoverTimeout = 2 * time.Second
	takeoverPoll    = 10 * time.Millisecond
)

// findEarlierNode reads the groups that an earlier node saved, and reports whether that node
// left a datapath. If so, this one touches no traffic until takeOver.
func (n *node) findEarlierNode(o Options) (inherits bool, err error) {
	l, groups := n.loop, n.edge.groups
	if dir := cmp.Or(o.RuntimeDir, o.StateDir); dir != "" {
		groups.path = filepath.Join(dir, groupFileName)
		saved, err := groups.read()
		if err != nil {
			n.log.Warn("cannot restore the joined groups; hosts must report them again", "file", groups.path, "error", err)
		}
		groups.restored = saved.Interfaces
		l.flows.Restore(saved.Flows)
	}
	devices, err := l.stack.Devices()
	for _, d := range devices {
		if netdev.HasKeptDatapath(d.Index) {
			l.engine.PostponeAttaching()
			l.bfd.Inherit()
			n.leavesDatapath, l.neighbors.quiet = true, true
			return true, nil
		}
	}
	return false, err
}

// takeOver replaces an earlier node's datapath, once this one has caught up and can forward all that
// it does. It does nothing if ctx ends first.
func (l *loop) takeOver(ctx context.Context) error {
	await := func(holds func() bool) (held bool) {
		for deadline := time.Now().Add(takeoverTimeout); l.do(ctx, func() { held = holds() }) == nil && !held && time.Now().Before(deadline); {
			time.Sleep(takeoverPoll)
		}
		return held
	}
	isQuiet := func() bool { return l.dirty.Load() == 0 }
	settled := await(func() bool { return isQuiet() && l.links.IsSettled() })
	_ = l.do(ctx, func() { l.neighbors.quiet = false; l.mark(linkInput) }) // if ctx has ended, the l.do below reports it
	if !await(func() bool { return l.hasCaughtUp() && isQuiet() && l.schemes.isIdle() }) || !settled {
		l.log.Warn("taking over although a neighbor or a plugin has not answered")
	}
	var err error
	if ended := l.do(ctx, func() {
		l.engine.ResumeAttaching()
		l.reinstall = true
		err = l.step(kernelInput | learnedInput)
		l.mark(resultInput) // which starts the jobs
	}); ended != nil || err != nil {
		return cmp.Or(ended, err)
	}
	l.log.Info("took over from the datapath of an earlier node")
	return nil
}

func (l *loop) hasCaughtUp() bool {
	r := &l.next
	for _, link := range r.config.Links {
		if far, leadsToNode := r.farEnd(link); leadsToNode && r.links.Ports[fib.Port(link.Number)].IsUp() && r.sessions.Sessions[far].Status != session.Up {
			return false
		}
	}
	return r.compiled.HasAllPlugins() && l.neighbors.database.CaughtUp()
}

// removeStaleHooks clears what an earlier node left on devices that no node holds.
func (n *node) removeStaleHooks() {
	devices, err := net.Interfaces()
	if err != nil {
		n.log.Warn("cannot look for the hooks of an earlier node", "error", err)
	}
	for _, device := range devices {
		if removed, _ := netdev.ClearDevice(device.Index); removed { // it refuses a device that a node holds
			n.log.Info("removed the hook of an earlier node", "interface", device.Name)
		}
	}
}

// leaveDatapath ends the elections and the engine, and changes nothing in the kernel.
func (n *node) leaveDatapath() {
	var stopping sync.WaitGroup
	for _, s := range n.loop.now.Load().speakers {
		stopping.Go(s.CloseSilently)
	}
	n.engine.StopHeartbeat()
	stopping.Wait()
	n.engine.Leave()
	n.log.Info("leaving the kernel datapath running; \"mrh-nos stop-forwarding\" removes it")
}
