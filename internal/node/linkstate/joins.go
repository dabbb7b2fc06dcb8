package linkstate

import (
	"maps"
	"net/netip"
	"slices"

	pb "github.com/mrh-nos/mrh-nos/internal/node/linkstate/linkstatev1"
)

// keptJoins are another node's joins. Only a node with customers has them.
type keptJoins struct {
	joins     map[netip.Addr]Join
	weight    int
	fetched   uint64 // the changes up to this number are covered by the last fetch
	had       bool   // all the node's joins have been known at some time
	truncated bool   // a limit has kept some out
	fetch     *fetch // under way
}

// weight is what a join counts towards the limits.
func (j Join) weight() int {
	if !j.Exclude && len(j.Sources) == 0 {
		return 0
	}
	return 1 + len(j.Sources)
}

func (j Join) equal(k Join) bool { return j.Exclude == k.Exclude && slices.Equal(j.Sources, k.Sources) }

func (d *Database) keepsJoins() bool { return d.self != nil && d.self.HasCustomers }

func (e *entry) hadJoins() bool { return e.kept == nil || e.kept.had }

func (d *Database) lastNumber(e *entry) uint64 {
	if e == d.self {
		return d.own.number
	}
	return e.number
}

// Wanting returns the other nodes, ascending, whose hosts want a group from a source. An invalid source means any.
func (d *Database) Wanting(group, source netip.Addr) []netip.Addr {
	d.mu.Lock()
	defer d.mu.Unlock()
	var nodes []netip.Addr
	for _, e := range d.byGroup[group] {
		if e.kept.joins[group].Wants(source) {
			nodes = append(nodes, e.Address)
		}
	}
	return nodes
}

// Groups returns those that any node's hosts have joined, this one's included. One may be listed twice.
func (d *Database) Groups() []netip.Addr {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.AppendSeq(slices.Collect(maps.Keys(d.byGroup)), maps.Keys(d.own.joins))
}

// GroupJoins returns what this node and each other one want of a group.
func (d *Database) GroupJoins(group netip.Addr) []Join {
	d.mu.Lock()
	defer d.mu.Unlock()
	joins := []Join{d.own.joins[group]}
	for _, e := range d.byGroup[group] {
		joins = append(joins, e.kept.joins[group])
	}
	return joins
}

// Joins returns a copy of a node's joins, which may be this node's.
func (d *Database) Joins(node netip.Addr) map[netip.Addr]Join {
	d.mu.Lock()
	defer d.mu.Unlock()
	return maps.Clone(d.joinsOf(node))
}

// Join returns what a node's hosts want of a group.
func (d *Database) Join(node, group netip.Addr) Join {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.joinsOf(node)[group]
}

// JoinCount returns how many groups a node's hosts have joined.
func (d *Database) JoinCount(node netip.Addr) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.joinsOf(node))
}

func (d *Database) joinsOf(node netip.Addr) map[netip.Addr]Join {
	switch e := d.byAddress[node]; {
	case e != nil && e == d.self:
		return d.own.joins
	case e != nil && e.kept != nil:
		return e.kept.joins
	}
	return nil
}

func (p *Peer) receiveJoinChange(b []byte) error {
	var m pb.JoinChange
	if err := unmarshal(b, maxPassedOn, &m); err != nil {
		return err
	}
	var c decoder
	change := c.joinChange(&m)
	d, e := p.d, p.d.byAddress[change.origin]
	if c.err != nil || e == nil || e.instance != change.instance || change.number <= d.lastNumber(e) {
		return c.err
	}
	if e == d.self {
		// The change has a number that this node has not reached, so others would ignore its changes up to that
		// one. A new instance resets their numbering.
		d.instance++
		d.republish()
		return nil
	}
	last := e.number
	e.number = change.number
	d.floodJoinChange(e, b, p)
	k := e.kept
	if k == nil || change.number <= k.fetched {
		return nil
	}
	if len(change.joins) == 0 || change.number-1 > max(last, k.fetched) {
		d.missedChange(e)
	}
	for _, j := range change.joins {
		if k.fetch != nil {
			d.collect(k.fetch, j, change.number)
		}
		if !d.keep(e, j) && k.fetch == nil {
			d.startFetch(e, refetchAfter)
		}
	}
	return nil
}

// floodJoinChange passes a change on. A neighbor whose queue is full gets only the number, and so sees a gap.
func (d *Database) floodJoinChange(origin *entry, b []byte, from *Peer) {
	for _, p := range d.peers {
		if p == from || !p.gotSummaryEnd {
			continue
		}
		if !p.joinChanges.push(b) {
			p.offerNumber(origin)
		}
		p.wake()
	}
}

// keep puts another node's join to use, unless that would break a limit.
func (d *Database) keep(e *entry, j groupJoin) bool {
	k := e.kept
	old := k.joins[j.group]
	if j.equal(old) {
		return true
	}
	growth := j.weight() - old.weight()
	if k.weight+growth > maxNodeJoins || d.joinWeight+growth > maxJoins {
		if !k.truncated {
			k.truncated = true
			d.nodesChanged()
		}
		return false
	}
	k.weight, d.joinWeight, k.joins[j.group] = k.weight+growth, d.joinWeight+growth, j.Join
	nodes := d.byGroup[j.group]
	i, listed := slices.BinarySearchFunc(nodes, e.Address, func(e *entry, a netip.Addr) int { return e.Address.Compare(a) })
	if j.weight() == 0 {
		delete(k.joins, j.group)
		if d.byGroup[j.group] = slices.Delete(nodes, i, i+1); len(nodes) == 1 {
			delete(d.byGroup, j.group)
		}
	} else if !listed {
		d.byGroup[j.group] = slices.Insert(nodes, i, e)
	}
	if d.changedGroups == nil {
		d.changedGroups = map[netip.Addr]struct{}{}
		d.groupsChanged()
	}
	d.changedGroups[j.group] = struct{}{}
	return true
}

func (d *Database) dropJoins(e *entry) {
	if e.kept == nil {
		return
	}
	for group := range e.kept.joins {
		d.keep(e, groupJoin{group: group})
	}
	d.endFetch(e)
	e.kept = nil
}

// followInstance gets the joins of a node that is new, has restarted, or has got its first join. The joins of
// its last process stay in use meanwhile. known is set if the node is known to have had no joins until now.
func (d *Database) followInstance(e *entry, known bool) {
	if e == d.self || !d.keepsJoins() || !e.hasJoins {
		d.dropJoins(e)
		return
	}
	if e.kept == nil {
		e.kept = &keptJoins{joins: map[netip.Addr]Join{}, had: known}
	}
	e.kept.fetched = 0
	d.startFetch(e, 0)
}
