package linkstate

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/mrh-nos/mrh-nos/internal/base/deadline"
	pb "github.com/mrh-nos/mrh-nos/internal/node/linkstate/linkstatev1"
)

// expireAfter is how long an unreachable node is remembered.
const expireAfter = 2 * time.Minute

// A Database is one node's copy of the domain's records and joins. It does no I/O and reads no clock.
// It is safe for concurrent use. It makes its callbacks with its lock held, so they must not block or call it.
type Database struct {
	mu                     sync.Mutex
	changed, groupsChanged func()
	instance               uint64
	now                    time.Time // the latest that a caller has given
	due                    time.Time // when Advance next has work

	self        *entry    // nil until SetRecord
	earlier     *Record   // the first record heard of this node's address from another process
	tellAt      time.Time // when to flood this node's record, while failureDelay holds it back
	conflict    conflict
	probes      []Probe
	entries     []*entry // in order of arrival, which keeps a simulation repeatable
	byAddress   map[netip.Addr]*entry
	recordBytes int
	linksStale  bool         // reachability has to be computed again
	missing     []netip.Addr // ascending: reachable nodes without a record, which the neighbors have been asked for

	own                       ownJoins
	byGroup                   map[netip.Addr][]*entry // other nodes, by ascending address
	joinWeight, fetchedWeight int

	failureDelay  time.Duration
	peers         []*Peer
	progress      *pb.Progress
	progressCount uint64 // of those received

	changes       Changes
	changedGroups map[netip.Addr]struct{}
}

// An entry is what is known of one node.
type entry struct {
	*wireRecord
	reachable bool
	via       *entry    // the node before it on a path of open sessions, if there is one
	expires   time.Time // zero while it is reachable
	wraps     time.Time // when a record of the highest version becomes retired
	retired   bool      // the record is not passed on, and any other replaces it
	number    uint64    // of the last join change of the record's instance
	kept      *keptJoins
}

// A Node is a record, and what this node makes of it.
type Node struct {
	*Record
	// Reachable is set if a chain of Adjacent links leads to it.
	Reachable bool
	// Instance is random for each process.
	Instance uint64
	// JoinsKnown is set once this node has had all its joins.
	JoinsKnown bool
	// Duplicate is set on this node's own entry while another node uses its address.
	Duplicate bool
	// Earlier, on this node's own entry, is the record that the others had of its address when it started.
	Earlier *Record
}

// Find looks an address up in a result of Nodes. It returns the zero Node for one that has not been heard.
func Find(nodes []Node, address netip.Addr) Node {
	if i, found := slices.BinarySearchFunc(nodes, address, func(n Node, a netip.Addr) int { return n.Address.Compare(a) }); found {
		return nodes[i]
	}
	return Node{}
}

// Changes say what to read again.
type Changes struct {
	// Nodes is set if the result of Nodes or CaughtUp may differ. Progress is set if a neighbor's Progress may.
	Nodes, Progress bool
}

// New returns an empty Database. The instance must be random for each process. After a call of
// changed, the owner must call TakeChanges and Advance, and after one of groupsChanged, TakeGroups.
func New(instance uint64, changed, groupsChanged func()) *Database {
	return &Database{
		instance: instance, changed: changed, groupsChanged: groupsChanged, byAddress: map[netip.Addr]*entry{},
		byGroup: map[netip.Addr][]*entry{}, own: ownJoins{joins: map[netip.Addr]Join{}},
	}
}

// Advance expires and retries what is due. It returns when to call it again, or zero for never.
func (d *Database) Advance(now time.Time) (next time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.setTime(now)
	d.updateReachable()
	if d.due.IsZero() {
		return d.due
	}
	d.advanceConflict()
	d.remove(func(e *entry) bool { return d.passed(e.expires) })
	d.updateReachable()
	if d.passed(d.tellAt) {
		d.tellAt = time.Time{}
		d.passOn(d.self, nil)
	}
	next = deadline.Earliest(d.tellAt, d.conflict.answerAt, d.conflict.endsAt)
	for _, e := range d.entries {
		if d.passed(e.wraps) {
			d.wrap(e)
		}
		if f := e.fetching(); f != nil {
			if d.passed(f.retryAt) {
				d.requestPage(e)
			}
			next = deadline.Earliest(next, f.retryAt)
		}
		next = deadline.Earliest(next, e.expires, e.wraps)
	}
	d.due = next
	return next
}

func (d *Database) setTime(now time.Time) {
	if now.After(d.now) {
		d.now = now
	}
}

func (d *Database) passed(t time.Time) bool { return deadline.Passed(t, d.now) }

// timer returns the time after a wait, and has Advance called by then.
func (d *Database) timer(wait time.Duration) time.Time {
	t := d.now.Add(wait)
	if d.due.IsZero() || t.Before(d.due) {
		d.due = t
		d.changed()
	}
	return t
}

func (d *Database) nodesChanged() {
	d.changes.Nodes = true
	d.changed()
}

// TakeChanges returns what has changed since the last call.
func (d *Database) TakeChanges() Changes {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.updateReachable()
	c := d.changes
	d.changes = Changes{}
	return c
}

// TakeGroups returns the groups, ascending, for which another node's join has changed since the last call.
func (d *Database) TakeGroups() []netip.Addr {
	d.mu.Lock()
	defer d.mu.Unlock()
	groups := slices.SortedFunc(maps.Keys(d.changedGroups), netip.Addr.Compare)
	d.changedGroups = nil
	return groups
}

// Nodes returns every known node by ascending address, this one included. A Record's pointer changes only with the record.
func (d *Database) Nodes() []Node {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.updateReachable()
	nodes := make([]Node, len(d.entries))
	for i, e := range d.entries {
		nodes[i] = Node{
			Record: &e.Record, Reachable: e.reachable, Instance: e.instance,
			JoinsKnown: e == d.self || d.keepsJoins() && e.hadJoins() && (e.kept == nil || !e.kept.truncated),
			Duplicate:  e == d.self && d.conflict.count > freeAnswers,
		}
		if e == d.self {
			nodes[i].Earlier = d.earlier
		}
	}
	slices.SortFunc(nodes, func(a, b Node) int { return a.Address.Compare(b.Address) })
	return nodes
}

// CaughtUp reports whether each open Peer has finished its first exchange of records and, if this
// node keeps joins, it has had those of every reachable node.
func (d *Database) CaughtUp() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.updateReachable()
	if slices.ContainsFunc(d.peers, func(p *Peer) bool { return !p.gotRecordsEnd }) {
		return false
	}
	return !d.keepsJoins() || !slices.ContainsFunc(d.entries, func(e *entry) bool { return e != d.self && e.reachable && !e.hadJoins() })
}

// SetProgress sends this node's progress to all neighbors. A slow neighbor gets only the latest. Unless
// isAwaited, it goes with the session's next message or heartbeat, and so costs nothing just after a failure.
func (d *Database) SetProgress(p Progress, isAwaited bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if m := encodeProgress(p); !proto.Equal(m, d.progress) {
		if d.progress = m; isAwaited {
			d.wakeAll()
		}
	}
}

// Progress returns the last progress that a neighbor has sent over a session that is still open.
func (d *Database) Progress(neighbor netip.Addr) (Progress, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var latest Progress
	var count uint64
	for _, p := range d.peers {
		if p.neighbor == neighbor && p.progressCount > count {
			latest, count = *p.progress, p.progressCount
		}
	}
	return latest, count > 0
}

func (d *Database) wakeAll() {
	for _, p := range d.peers {
		p.wake()
	}
}
