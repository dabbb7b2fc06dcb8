package upstream

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
)

// retryInterval is the pause before another try at the groups that were refused.
const retryInterval = 5 * time.Second

// Joins are those of the whole domain.
type Joins interface {
	Groups() []netip.Addr
	GroupJoins(group netip.Addr) []linkstate.Join
}

// Status is how far a Proxy has got.
type Status struct {
	Joined, Refused int
	// Cause is why the last group was refused, while any is.
	Cause error
}

// A Proxy keeps a device joined to what the domain has joined. It is safe for concurrent use.
type Proxy struct {
	joins   Joins
	log     hclog.Logger
	changed func()
	wake    chan struct{}
	closing chan struct{}
	running sync.WaitGroup

	mu       sync.Mutex
	boundary config.Limit
	dirty    map[netip.Addr]bool
	allDirty bool
	status   Status

	// Only the Proxy's goroutine uses the rest.
	host    *host
	refused map[netip.Addr]bool
	warn    rate.Sometimes
}

// Start runs a Proxy until Close. It joins nothing outside the boundary, and calls changed after each pass
// during which a group is, or ceases to be, refused.
func Start(ifindex int, boundary config.Limit, joins Joins, changed func(), log hclog.Logger) *Proxy {
	p := &Proxy{
		joins: joins, log: log, changed: changed, wake: make(chan struct{}, 1), closing: make(chan struct{}),
		boundary: boundary, dirty: map[netip.Addr]bool{}, allDirty: true,
		host: newHost(ifindex), refused: map[netip.Addr]bool{}, warn: rate.Sometimes{Interval: time.Minute},
	}
	p.running.Go(p.run)
	p.Follow()
	return p
}

// Follow takes note that the joins of some groups have changed. It does not wait.
func (p *Proxy) Follow(groups ...netip.Addr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, group := range groups {
		p.dirty[group] = true
	}
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// SetBoundary replaces the boundary. The groups that both allow stay joined.
func (p *Proxy) SetBoundary(boundary config.Limit) {
	p.mu.Lock()
	p.allDirty, p.boundary = p.allDirty || !boundary.Equal(p.boundary), boundary
	p.mu.Unlock()
	p.Follow()
}

// Status returns the Proxy's present status.
func (p *Proxy) Status() Status {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.status
}

// Close leaves every group.
func (p *Proxy) Close() {
	close(p.closing)
	p.running.Wait()
}

func (p *Proxy) run() {
	defer p.host.close()
	var retry <-chan time.Time
	for {
		select {
		case <-p.closing:
			return
		case <-retry:
			retry = nil
			p.Follow(slices.Collect(maps.Keys(p.refused))...)
		case <-p.wake:
			if p.step(); retry == nil && len(p.refused) > 0 {
				retry = time.After(retryInterval)
			}
		}
	}
}

func (p *Proxy) step() {
	p.mu.Lock()
	groups, all, boundary, was := slices.Collect(maps.Keys(p.dirty)), p.allDirty, p.boundary, p.status.Cause
	p.dirty, p.allDirty = map[netip.Addr]bool{}, false
	p.mu.Unlock()
	if all {
		groups = slices.AppendSeq(append(groups, p.joins.Groups()...), maps.Keys(p.host.groups))
	}
	cause := was
	for _, group := range groups {
		select {
		case <-p.closing:
			return
		default:
		}
		delete(p.refused, group)
		if err := p.host.set(group, p.wanted(group, boundary)); err != nil {
			p.refused[group], cause = true, err
			p.warn.Do(func() { p.log.Warn("cannot join a group upstream; trying again", "group", group, "cause", err) })
		}
	}
	if len(p.refused) == 0 {
		cause = nil
	}
	p.mu.Lock()
	p.status = Status{len(p.host.groups), len(p.refused), cause}
	p.mu.Unlock()
	if cause != nil || was != nil {
		p.changed()
	}
}

func (p *Proxy) wanted(group netip.Addr, boundary config.Limit) membership.Filter {
	if !boundary.AllowsGroup(group) || !packet.RoutableGroup(group) {
		return membership.Filter{}
	}
	var filters []membership.Filter
	for _, j := range p.joins.GroupJoins(group) {
		filters = append(filters, membership.Filter(j))
	}
	f := membership.Merge(filters)
	f.Sources = slices.DeleteFunc(slices.Clone(f.Sources), func(source netip.Addr) bool {
		return source.Is4() != group.Is4() || !f.Exclude && !boundary.AllowsSource(source)
	})
	return f
}
