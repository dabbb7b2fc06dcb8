package linkstate

import (
	"maps"
	"net/netip"
	"slices"

	"google.golang.org/protobuf/proto"

	pb "github.com/mrh-nos/mrh-nos/internal/node/linkstate/linkstatev1"
)

// ownJoins are the joins of this node's hosts.
type ownJoins struct {
	joins  map[netip.Addr]Join
	weight int
	used   bool   // there has been a join
	number uint64 // of the last change that was sent

	unsent       dirtySet
	unsentWeight int

	// sorted has the groups as they were when a fetch last asked for the first page. A group that is added later
	// reaches the asker as a change.
	sorted []netip.Addr
	added  bool
}

// SetJoin sets what this node's hosts want of a group. The zero Join withdraws it. A join of too
// many sources becomes one of all sources, and one that is over the node's limit is ignored.
func (d *Database) SetJoin(group netip.Addr, j Join) {
	j.Sources = slices.DeleteFunc(slices.Clone(j.Sources), func(a netip.Addr) bool { return !a.IsValid() })
	for i, source := range j.Sources {
		j.Sources[i] = source.WithZone("")
	}
	slices.SortFunc(j.Sources, netip.Addr.Compare)
	if j.Sources = slices.Compact(j.Sources); len(j.Sources) > maxSources {
		j = Join{Exclude: true}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	o, old := &d.own, d.own.joins[group]
	weight := o.weight + j.weight() - old.weight()
	if !group.IsMulticast() || j.equal(old) || weight > maxNodeJoins {
		return
	}
	o.weight, o.added = weight, o.added || old.weight() == 0
	if o.joins[group] = j; j.weight() == 0 {
		delete(o.joins, group)
	}
	if !o.used {
		o.used = true
		d.republish()
	}
	o.unsent.add(group)
	const bytesEach = 22 // at most, for an address and its framing
	if o.unsentWeight += 1 + len(j.Sources); o.unsentWeight*bytesEach >= batchBytes {
		d.flushJoins()
	}
	d.wakeAll()
}

// flushJoins numbers and floods what has changed since its last call. It runs when a session can
// send, so a lone change does not wait and a burst goes out in batches.
func (d *Database) flushJoins() {
	o := &d.own
	if o.unsentWeight == 0 {
		return
	}
	o.number, o.unsentWeight = o.number+1, 0
	m := &pb.JoinChange{Instance: d.instance, Number: o.number}
	for group := range o.unsent.drain {
		m.Joins = append(m.Joins, encodeJoin(group, o.joins[group]))
	}
	if d.self != nil {
		m.Origin = d.self.Address.AsSlice()
		d.floodJoinChange(d.self, marshal(m), nil)
	}
}

// page returns this node's joins of the groups that follow after, and whether they are the last.
func (d *Database) page(after netip.Addr) (*pb.JoinChange, bool) {
	d.flushJoins()
	o := &d.own
	if !after.IsValid() && o.added {
		o.sorted, o.added = slices.SortedFunc(maps.Keys(o.joins), netip.Addr.Compare), false
	}
	m := &pb.JoinChange{Origin: d.self.Address.AsSlice(), Instance: d.instance, Number: o.number}
	i, found := slices.BinarySearchFunc(o.sorted, after, netip.Addr.Compare)
	if found {
		i++
	}
	for size := 0; i < len(o.sorted) && size < batchBytes; i++ {
		if j, ok := o.joins[o.sorted[i]]; ok {
			join := encodeJoin(o.sorted[i], j)
			m.Joins, size = append(m.Joins, join), size+proto.Size(join)
		}
	}
	return m, i == len(o.sorted)
}
