package linkstate

import (
	"net/netip"
	"slices"
	"time"

	pb "github.com/mrh-nos/mrh-nos/internal/node/linkstate/linkstatev1"
)

const (
	// An unanswered request is repeated ever more slowly, or many nodes that ask at once could keep each other too busy to answer.
	retryAfter, maxRetryAfter = 500 * time.Millisecond, 16 * time.Second
	// refetchAfter is the wait after a limit has kept some of a node's joins out.
	refetchAfter = 30 * time.Second
)

// A fetch collects all the joins of one node. Pages and changes take different paths and may overtake each
// other, so each join is stored with the change number at which it was valid.
type fetch struct {
	joins     map[netip.Addr]numberedJoin // with withdrawals
	weight    int
	truncated bool
	after     netip.Addr // the last group of the pages so far
	// base is the number of the first page. Until that comes, it is the least that the page may have.
	base    uint64
	missed  uint64        // the number of the last change that may have been missed
	retryAt time.Time     // zero while there is no path
	wait    time.Duration // the timeout of the last request; zero once it is answered
}

type numberedJoin struct {
	Join
	number uint64
}

func (e *entry) fetching() *fetch {
	if e.kept == nil {
		return nil
	}
	return e.kept.fetch
}

func (d *Database) startFetch(e *entry, wait time.Duration) {
	d.endFetch(e)
	e.kept.fetch = &fetch{joins: map[netip.Addr]numberedJoin{}, base: max(e.number, e.kept.fetched)}
	if wait > 0 {
		e.kept.fetch.retryAt = d.timer(wait)
	} else if !d.linksStale { // otherwise updateReachable requests the page
		d.requestPage(e)
	}
}

func (d *Database) endFetch(e *entry) {
	if f := e.kept.fetch; f != nil {
		d.fetchedWeight -= f.weight
		e.kept.fetch = nil
	}
}

// missedChange fetches a node's joins after a gap in its changes. A fetch that is under way finishes first,
// since one that restarted at each gap might never end.
func (d *Database) missedChange(e *entry) {
	if f := e.kept.fetch; f != nil {
		f.missed = e.number
	} else {
		d.startFetch(e, 0)
	}
}

func (d *Database) requestPage(e *entry) {
	f := e.kept.fetch
	f.retryAt = time.Time{}
	var path []netip.Addr
	for hop := e; hop != nil; hop = hop.via {
		path = append(path, hop.Address)
	}
	if len(path) < 2 || len(path) > maxPath {
		return
	}
	slices.Reverse(path)
	f.wait = min(max(2*f.wait, retryAfter), maxRetryAfter)
	f.retryAt = d.timer(f.wait)
	d.sendFetch(path[1], marshal(&pb.Fetch{Path: encodeAddresses(path), After: f.after.AsSlice()}))
}

// sendFetch drops what it cannot send. The asker tries again.
func (d *Database) sendFetch(neighbor netip.Addr, b []byte) {
	if p := d.peerTo(neighbor); p != nil && p.fetches.push(b) {
		p.wake()
	}
}

func (p *Peer) receiveFetch(b []byte) error {
	var m pb.Fetch
	if err := unmarshal(b, maxPassedOn, &m); err != nil {
		return err
	}
	var c decoder
	c.require(len(m.Path) <= maxPath, "the path is too long")
	var path []netip.Addr
	for _, hop := range m.Path {
		path = append(path, c.node(hop))
	}
	after := c.address(m.After)
	var page joinChange
	if m.Page != nil {
		page = c.joinChange(m.Page)
		last := after
		for _, j := range page.joins {
			c.require(last.Less(j.group), "groups do not ascend")
			last = j.group
		}
		c.require(m.LastPage || len(page.joins) > 0, "a page before the last is empty")
	}
	d := p.d
	if c.err != nil || d.self == nil {
		return c.err
	}
	// A node uses only its first position in the path, so a path that names it twice makes no loop.
	switch i := slices.Index(path, d.self.Address); {
	case i < 1 || path[i-1] != p.neighbor:
	case i < len(path)-1:
		d.sendFetch(path[i+1], b)
	case m.Page != nil:
		d.receivePage(page, after, m.LastPage)
	case p.fetches.fits(batchBytes):
		slices.Reverse(m.Path)
		answer := &pb.Fetch{Path: m.Path, After: m.After}
		answer.Page, answer.LastPage = d.page(after)
		p.fetches.push(marshal(answer))
		p.wake()
	}
	return nil
}

func (d *Database) receivePage(page joinChange, after netip.Addr, last bool) {
	e := d.byAddress[page.origin]
	if e == nil || e.instance != page.instance {
		return
	}
	f := e.fetching()
	if f == nil || f.after != after || page.number < f.base {
		return // the answer to an earlier request
	}
	if f.wait = 0; !after.IsValid() {
		f.base = page.number
	}
	for _, j := range page.joins {
		d.collect(f, j, page.number)
		f.after = j.group
	}
	if last || f.truncated {
		d.finishFetch(e)
	} else {
		d.requestPage(e)
	}
}

func (d *Database) collect(f *fetch, j groupJoin, number uint64) {
	old, had := f.joins[j.group]
	growth := len(j.Sources) - len(old.Sources)
	if !had {
		growth++
	}
	switch {
	case number < old.number:
	case f.weight+growth > 2*maxNodeJoins || d.fetchedWeight+growth > maxJoins: // withdrawals count too
		f.truncated = true
	default:
		f.joins[j.group] = numberedJoin{j.Join, number}
		f.weight, d.fetchedWeight = f.weight+growth, d.fetchedWeight+growth
	}
}

// finishFetch puts the fetched joins in place of the old ones.
func (d *Database) finishFetch(e *entry) {
	k, f := e.kept, e.kept.fetch
	d.endFetch(e)
	for group := range k.joins {
		// A join from before the first page that no page repeats has been withdrawn.
		if j, ok := f.joins[group]; (!ok || j.number < f.base) && (!f.truncated || !f.after.Less(group)) || ok && j.weight() == 0 {
			d.keep(e, groupJoin{group: group})
		}
	}
	if !k.had || k.truncated != f.truncated {
		d.nodesChanged()
	}
	k.had, k.truncated, k.fetched = true, f.truncated, f.base
	for group, j := range f.joins {
		if j.number >= f.base {
			d.keep(e, groupJoin{group, j.Join})
		}
	}
	if k.truncated {
		d.startFetch(e, refetchAfter)
	} else if f.missed > f.base {
		d.startFetch(e, 0)
	}
}
