//go:build linux

package node

import (
	"errors"
	"maps"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
)

// activate makes the node forward by a compiled configuration, on the devices as they are now.
// The caller holds activating.
func (n *node) activate(p *compile.Result) error {
	faults := n.now.Load().adjacencies.faults
	found, err := n.install(p, faults)
	if !maps.Equal(found, faults) {
		for name, fault := range found {
			if faults[name] != fault {
				n.log.Error("cannot use an interface; trying again", "interface", name, "cause", fault)
			}
		}
		_, err = n.install(p, found)
	}
	return err
}

// install takes the interfaces with known faults for down. It tries them again, and returns the faults that it finds.
func (n *node) install(p *compile.Result, known map[string]string) (faults map[string]string, err error) {
	old := n.now.Load()
	table, err := n.resolveAdjacencies(p, old.adjacencies, known)
	if err != nil {
		return known, err
	}
	n.repairLinks(p, table)
	next := &running{compiled: p, adjacencies: table, schemes: n.forwardingSchemes(p, old.schemes)}
	if p == old.compiled && table.equal(old.adjacencies) && maps.Equal(next.schemes, old.schemes) {
		return known, nil
	}
	state := forward.State{
		Address: p.Config.Node.Address, LocalAddresses: table.localAddresses(),
		Ports: table.byPort(), Trees: p.Forwarded, NewFlows: n.flows, CacheSize: p.Config.Node.CacheSize,
	}
	for _, s := range p.Schemes {
		if s.RoutingType != 0 {
			state.Schemes = append(state.Schemes, next.schemes[s])
		}
	}

	failed := map[string]error{}
	next.speakers = n.startSpeakers(p.Config, table, old.speakers, failed)
	for _, in := range table.interfaces(p.Config) {
		in.LAN = next.speakers[in.Index].datapath
		if state.Interfaces = append(state.Interfaces, in); in.Customer {
			next.customers++
		}
	}

	n.installing.Store(next)

	// Advertise before querying, or a snooping switch would keep the hosts' answers from this node.
	advertiseErr := n.advertise(p.Config, table)

	// Install memberships before turning flooding off, and turn it on before removing them, so
	// that no receiver sees a gap.
	next.queriers = n.startQueriers(p.Config, table, old.queriers, failed)
	unattached, err := n.engine.Install(state)
	maps.Copy(failed, unattached)
	faults = map[string]string{}
	for name, err := range failed {
		faults[name] = err.Error()
	}
	err = errors.Join(err, advertiseErr, n.bfd.Configure(table.wantedSessions(p)))
	stopSpeakers(old.speakers, next.speakers)
	n.stopQueriers(old.queriers, next.queriers)
	table.incomplete = err != nil || len(faults) > 0
	n.now.Store(next)
	next.updateLANs()
	n.announce(old, next)
	return faults, err
}

// manyEntries is beyond how many changes it is less work to look at a whole list.
const manyEntries = 32

// announce tells subscribers, and the log, what may have changed.
func (n *node) announce(old, next *running) {
	was, now := old.compiled, next.compiled
	// Flows change often, and an interface may list thousands of groups.
	onlyFlows := was.Answers != now.Answers && was.Config == now.Config && was.Tables == now.Tables && next.adjacencies.equal(old.adjacencies)
	if !onlyFlows {
		n.server.Changed(yangconv.Path("links"), yangconv.Path("interfaces"))
	}
	n.announceFlowTrees(was, now)
	if was != now || !maps.Equal(old.schemes, next.schemes) {
		n.server.Changed(yangconv.Path("schemes"))
	}
	if was.Tables != now.Tables {
		n.server.Changed(yangconv.Path("nift"))
	}
	samePayloadMTU := func(a, b adjacency) bool {
		return a.MTU-a.Reserved == b.MTU-b.Reserved && a.Encapsulation == b.Encapsulation
	}
	if changed := now.ChangedTrees(was); len(changed) > manyEntries || !maps.EqualFunc(old.adjacencies.ports, next.adjacencies.ports, samePayloadMTU) {
		n.server.Changed(yangconv.Path("trees"))
	} else {
		for _, name := range changed {
			n.server.Changed(yangconv.Path("trees", "tree", name))
		}
	}
	for s, installed := range next.schemes {
		if installed != old.schemes[s] && installed.Kernel != nil {
			if err := n.engine.KernelRefusal(s.RoutingType); err != nil {
				n.log.Warn("refusing a kernel forwarder, so the scheme uses the cache", "scheme", s.Entry.Name, "cause", err)
			}
		}
	}
	for number, p := range next.adjacencies.ports {
		if before, ok := old.adjacencies.ports[number]; ok && before.status != p.status && now.Tables.Link(number).Number != 0 {
			n.log.Info("link status changed", "link", number, "status", p.status.String())
		}
	}
}
