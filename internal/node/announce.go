//go:build linux

package node

import (
	"maps"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/links"
	"github.com/mrh-nos/mrh-nos/internal/node/trees"
)

// Beyond manyEntries changes, it is cheaper to announce a whole list than each changed entry.
const manyEntries = 32

// announce tells subscribers, and the log, what a step may have changed.
func (l *loop) announce(old, r *running, changes trees.Changes) {
	var paths []datatree.Path
	note := func(changed bool, path ...string) {
		if changed {
			paths = append(paths, yangconv.Path(path...))
		}
	}
	reconfigured := old.compiled != r.compiled
	note(old.config != nil && old.config.Node != r.config.Node, "node", "state")
	note(old.config != r.config || old.links != r.links || old.backups != r.backups || !maps.Equal(old.lossPPM, r.lossPPM), "links")
	if old.links != r.links {
		l.losses.noteLinks()
	}
	note(old.found != r.found, "learned", "nodes", "node", "*", "state")
	note(!sameUpstreams(old, r), "interfaces", "interface", "*", "proxy")
	note(old.sessions != r.sessions, "interfaces", "interface", "*", "unlinked-neighbors")
	note(reconfigured || !sameInterfaces(r.config, old.config) || !maps.Equal(old.faults, r.faults) || !maps.EqualFunc(old.devices, r.devices, sameInterfaceState), "interfaces")
	note(old.compiled != r.compiled || !maps.Equal(old.schemes, r.schemes), "schemes")
	note(old.peers != r.peers, "peering")
	note(old.nift != r.nift, "nift")
	note(old.routes != nil && old.routes.Topology != r.routes.Topology, "domain")
	l.neighbors.announceNodes(old.nodes, r.nodes)

	samePayloadMTU := func(a, b links.Link) bool {
		return a.MTU-a.Reserved == b.MTU-b.Reserved && a.Encapsulation == b.Encapsulation
	}
	anyStatus := !slices.Equal(old.unheard, r.unheard) || !old.remoteFaults.Equal(r.remoteFaults)
	allTrees := len(changes.Names) > manyEntries || anyStatus ||
		old.links != r.links && !maps.EqualFunc(old.links.Ports, r.links.Ports, samePayloadMTU)
	note(allTrees, "trees")
	for _, name := range changes.Names {
		note(!allTrees, "trees", "tree", name)
	}
	for name := range changes.Ranges {
		note(!allTrees, "trees", "tree", name, "state")
	}
	note(reconfigured || anyStatus || len(changes.Names) > 0, "flows") // any flow may match another tree, or share its status
	var ends []netdev.FlowEnd
	for _, flow := range changes.Flows {
		ends = append(ends, netdev.FlowEnd{Flow: flow})
	}
	if paths = append(paths, flowPaths(ends)...); len(paths) > 0 {
		l.changed(paths...)
	}
	if len(changes.Flows) > 0 {
		l.edge.groups.noteChange()
	}
	l.logChanges(old, r)
	l.logDiscoveries(old, r)
}

func sameInterfaceState(a, b netdev.Device) bool {
	return a.Index == b.Index && a.Up == b.Up && a.MTU == b.MTU
}

func flowPaths(changed []netdev.FlowEnd) (paths []datatree.Path) {
	if len(changed) > manyEntries {
		return []datatree.Path{yangconv.Path("flows")}
	}
	for _, end := range changed {
		if end.Source.IsValid() {
			paths = append(paths, yangconv.Path("flows", "flow", end.Source.String(), end.Group.String(), flowDirection(end).String()))
		}
	}
	return paths
}

func (l *loop) logChanges(old, r *running) {
	for name, s := range r.schemes {
		if s != old.schemes[name] && s.Scheme != nil && s.Kernel != nil {
			if err := l.engine.KernelRefusal(s.RoutingType); err != nil {
				l.log.Warn("refusing a kernel forwarder, so the scheme uses the cache", "scheme", name, "cause", err)
			}
		}
	}
	for port, ppm := range r.lossPPM {
		if ppm > 0 && old.lossPPM[port] == 0 {
			l.log.Warn("a link is losing the neighbor's packets", "link", port)
		}
	}
	if old.links == r.links {
		return
	}
	for port, link := range r.links.Ports {
		before, existed := old.links.Ports[port]
		if link.Reason != before.Reason && link.Reason != "" && link.Reason == r.miscabling(l.ports[port]) {
			l.log.Warn("a cable leads to the wrong node", "link", port, "cause", link.Reason)
		} else if !existed || before.Status == link.Status || l.ports[port].Number == 0 {
			continue
		} else if link.IsUp() {
			l.log.Info("link status changed", "link", port, "status", link.Status.String())
		} else {
			l.log.Info("link status changed", "link", port, "status", link.Status.String(), "reason", link.Reason)
		}
	}
}
