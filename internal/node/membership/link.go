package membership

import (
	"bytes"
	"fmt"
	"net/netip"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
	"github.com/mrh-nos/mrh-nos/internal/base/deadline"
)

// A link is the protocol state of one interface: a router for each address family, and
// the static joins. It does no I/O. Its caller passes in frames and settings, then
// calls advance for the queries to send and the filters that changed.
type link struct {
	igmp, mld *router
	dev       Device
	static    map[netip.Addr]Filter
	filters   map[netip.Addr]Filter   // as last announced
	dirty     map[netip.Addr]struct{} // groups whose filter may have changed since
	roles     [2]bool                 // whether IGMP and MLD were querier, as last announced
	refused   uint64
	problem   error
}

// An output is the work that advance hands to its caller.
type output struct {
	frames      [][]byte
	changes     []change
	roleChanged bool
	problem     error     // the latest, for the log
	wake        time.Time // when to advance again; zero for never
}

type change struct {
	group  netip.Addr
	filter Filter
}

// standInLinkLocal is the source of MLD queries on a layer-3 device that has no link-local address. Hosts
// answer only link-local sources, and this one loses the election to any other querier.
var standInLinkLocal = netip.MustParseAddr("fe80::ffff:ffff:ffff:ffff")

func newLink() *link {
	dirty := map[netip.Addr]struct{}{}
	return &link{
		igmp:    newRouter(dirty),
		mld:     newRouter(dirty),
		filters: map[netip.Addr]Filter{},
		dirty:   dirty,
	}
}

func (l *link) router(a netip.Addr) *router {
	if a.Is4() {
		return l.igmp
	}
	return l.mld
}

func (l *link) status() Status {
	return Status{
		IGMPQuerier: l.igmp.querier(), MLDQuerier: l.mld.querier(),
		RefusedReports: l.refused, BoundaryJoins: l.igmp.boundaryJoins + l.mld.boundaryJoins,
	}
}

func (l *link) configure(now time.Time, cfg Settings, dev Device) {
	if dev.Port != l.dev.Port {
		l.requery(now)
	}
	l.dev = dev
	var v4, v6 netip.Addr
	if dev.Up {
		v4, v6 = dev.IPv4.Unmap(), dev.LinkLocal.WithZone("")
		if !v4.Is4() {
			v4 = netip.IPv4Unspecified()
		}
		if !v6.IsValid() && bytes.Equal(dev.MAC, afpacket.Layer3MAC[:]) {
			v6 = standInLinkLocal
		}
	}
	l.igmp.configure(now, cfg, v4)
	l.mld.configure(now, cfg, v6)

	l.markStaticDirty()
	l.static = staticFilters(cfg.StaticJoins)
	l.markStaticDirty()
}

func (l *link) requery(now time.Time) {
	l.igmp.requery(now)
	l.mld.requery(now)
}

func (l *link) markStaticDirty() {
	for group := range l.static {
		l.dirty[group] = struct{}{}
	}
}

func (l *link) receive(now time.Time, frame []byte) {
	m, err := parse(frame)
	switch {
	case err != nil:
	case m.query != nil:
		if m.query.older {
			l.problem = fmt.Errorf("%s queries in an older version, so hosts cannot name sources", m.from)
		}
		l.router(m.from).receiveQuery(now, m.from, *m.query)
	default:
		err = l.router(m.from).receiveReport(now, host{macAddr(frame[macLen:]), m.from}, m.records)
	}
	if err != nil {
		l.refused++
		l.problem = fmt.Errorf("refused a message from %s: %w", m.from, err)
	}
}

// advance runs the timers that are due, and collects what happened since the last call.
func (l *link) advance(now time.Time) output {
	var out output
	for _, r := range []*router{l.igmp, l.mld} {
		for _, q := range r.advance(now) {
			frames, err := q.frames(l.dev, r.addr)
			if err != nil {
				l.problem = err
			}
			out.frames = append(out.frames, frames...)
		}
		out.wake = deadline.Earliest(out.wake, r.deadline())
	}
	out.changes = l.changes()
	roles := [2]bool{l.igmp.querier(), l.mld.querier()}
	out.roleChanged, l.roles = roles != l.roles, roles
	out.problem, l.problem = l.problem, nil
	return out
}

func (l *link) changes() []change {
	var changes []change
	for group := range l.dirty {
		f := l.router(group).filter(group).with(l.static[group])
		if f.equal(l.filters[group]) {
			continue
		}
		changes = append(changes, change{group, f})
		if f.equal(Filter{}) {
			delete(l.filters, group)
		} else {
			l.filters[group] = f
		}
	}
	clear(l.dirty)
	return changes
}
