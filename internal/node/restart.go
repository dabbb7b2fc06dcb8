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
)

const (
	// takeoverTimeout bounds the wait for neighbors and plugins, which may be gone for good.
	takeoverTimeout = 2 * time.Second
	takeoverPoll    = 20 * time.Millisecond
)

// findEarlierNode reads the groups that an earlier node saved, and reports whether that node
// left a datapath. If so, this one touches no traffic until takeOver.
func (n *node) findEarlierNode(o Options) (inherits bool, err error) {
	if dir := cmp.Or(o.RuntimeDir, o.StateDir); dir != "" {
		n.groups.path = filepath.Join(dir, groupFileName)
		saved, err := n.groups.read()
		if err != nil {
			n.log.Warn("cannot restore the joined groups; hosts must report them again", "file", n.groups.path, "error", err)
		}
		n.groups.restored = saved.Interfaces
		n.flows.Restore(saved.Flows)
	}
	devices, err := n.stack.Devices()
	for _, d := range devices {
		if netdev.HasKeptDatapath(d.Index) {
			n.engine.PostponeAttaching()
			n.bfd.Inherit()
			n.leavesDatapath = true
			return true, nil
		}
	}
	return false, err
}

// takeOver replaces an earlier node's datapath, once this one can forward all that it does.
// It does nothing if ctx ends first.
func (n *node) takeOver(ctx context.Context) (done bool, err error) {
	for deadline := time.Now().Add(takeoverTimeout); !n.canForwardAll(); {
		if time.Now().After(deadline) {
			n.log.Warn("taking over although a neighbor or a plugin has not answered")
			break
		}
		select {
		case <-ctx.Done():
			return false, nil
		case <-time.After(takeoverPoll):
		}
	}
	n.activating.Lock()
	defer n.activating.Unlock()
	n.engine.ResumeAttaching()
	now := *n.now.Load()
	now.adjacencies = new(*now.adjacencies)
	now.adjacencies.incomplete = true
	n.now.Store(&now)
	if err := n.activate(now.compiled); err != nil {
		return false, err
	}
	n.log.Info("took over from the datapath of an earlier node")
	return true, nil
}

func (n *node) canForwardAll() bool {
	// The refresh takes in the searches that have just ended, and may start others.
	if n.searches.anyPending() || !n.refreshAdjacencies() || n.searches.anyPending() {
		return false
	}
	now := n.now.Load()
	for _, a := range now.adjacencies.ports {
		if a.Drop == fib.DropNeighborUnresolved {
			return false
		}
	}
	return now.compiled.Complete() && now.compiled.Answers == n.flows.Answers()
}

func (s *onLinkSearches) anyPending() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, running := range s.running {
		if running.result.state == searchPending {
			return true
		}
	}
	return false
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
	for _, s := range n.now.Load().speakers {
		stopping.Go(s.CloseSilently)
	}
	n.engine.StopHeartbeat()
	stopping.Wait()
	n.engine.Leave()
	n.log.Info("leaving the kernel datapath running; \"mrh-nos stop-forwarding\" removes it")
}
