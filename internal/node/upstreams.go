//go:build linux

package node

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/upstream"
)

// ownUpstreams returns this node's upstream interfaces that work, less those that could only stand by for another of them.
func (r *running) ownUpstreams() []upstream.Interface {
	var own []upstream.Interface
	for _, in := range r.config.Interfaces {
		if d := r.device(in.Name); in.Upstream && d.Up && d.Supported() {
			own = append(own, upstream.Interface{Node: r.config.Node.Address, Name: in.Name, Boundary: in.Boundary})
		}
	}
	return upstream.Elect(own)
}

// electUpstreams gives the same result on every node that has the same records.
func (r *running) electUpstreams() []upstream.Interface {
	candidates := r.ownUpstreams()
	for _, n := range r.nodes {
		for _, boundary := range n.Upstreams {
			if n.Reachable && n.Address != r.config.Node.Address && r.indexes[n.Address] != 0 {
				candidates = append(candidates, upstream.Interface{Node: n.Address, Boundary: boundary})
			}
		}
	}
	return upstream.Elect(candidates)
}

func sameUpstreams(a, b *running) bool {
	return slices.EqualFunc(a.upstreams, b.upstreams, upstream.Interface.Equal)
}

// standsBy reports whether an interface is upstream, and leaves its work to another.
func (r *running) standsBy(in config.Interface) bool {
	return in.Upstream && !slices.ContainsFunc(r.upstreams, func(active upstream.Interface) bool { return active.Name == in.Name })
}

// proxies holds an upstream.Proxy for each of this node's active upstream interfaces. Any goroutine may call status.
type proxies struct {
	log     hclog.Logger
	joins   upstream.Joins
	changed func(...datatree.Path) // tells subscribers
	current atomic.Pointer[map[int]*upstream.Proxy]
}

// byDevice returns an immutable map.
func (p *proxies) byDevice() map[int]*upstream.Proxy {
	if current := p.current.Load(); current != nil {
		return *current
	}
	return nil
}

func (p *proxies) update(r *running) {
	old, next := p.byDevice(), map[int]*upstream.Proxy{}
	for _, in := range r.upstreams {
		if in.Name == "" {
			continue
		}
		index := r.devices[in.Name].Index
		if next[index] = old[index]; old[index] != nil {
			old[index].SetBoundary(in.Send)
			continue
		}
		p.log.Info("joining the domain's groups upstream", "interface", in.Name)
		changed := func() { p.changed(yangconv.Path("interfaces", "interface", in.Name, "proxy")) }
		next[index] = upstream.Start(index, in.Send, p.joins, changed, p.log.With("interface", in.Name))
	}
	p.current.Store(&next)
	for index, proxy := range old {
		if next[index] == nil {
			proxy.Close()
		}
	}
}

func (p *proxies) close() { p.update(new(running)) }

func (p *proxies) follow(groups ...netip.Addr) {
	for _, proxy := range p.byDevice() {
		proxy.Follow(groups...)
	}
}

func (p *proxies) status(ifindex int) (s upstream.Status) {
	if proxy := p.byDevice()[ifindex]; proxy != nil {
		s = proxy.Status()
	}
	return s
}

func (r *report) proxy(in config.Interface) *gen.Mrh_Mrh_Interfaces_Interface_Proxy {
	i := slices.IndexFunc(r.upstreams, upstream.Interface{Boundary: in.Boundary}.Competes)
	if !in.Upstream || i < 0 || !r.device(in.Name).Up {
		return nil
	}
	s, active := r.backend.proxies.status(r.devices[in.Name].Index), r.config.Node.Name
	if n := r.routes.NodeAt(r.indexes[r.upstreams[i].Node]); n != nil {
		active = n.Name
	}
	state := &gen.Mrh_Mrh_Interfaces_Interface_Proxy_State{
		Active: new(!r.standsBy(in)), ActiveNode: yangconv.Leaf(active), JoinedGroups: new(uint32(s.Joined)), RefusedGroups: new(uint32(s.Refused)),
	}
	if s.Cause != nil {
		state.Reason = new(s.Cause.Error())
	}
	return &gen.Mrh_Mrh_Interfaces_Interface_Proxy{State: state}
}
