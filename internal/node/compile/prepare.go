package compile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/spf"
	"github.com/mrh-nos/mrh-nos/internal/node/routing"
)

// A Base is what a node runs when a change of its configuration is prepared. It is zero before the first.
type Base struct {
	Result *Result
	Routes *routing.Routes
	// Trees has the encodings of each configured tree: its own, and one for each set of joined egresses in use.
	Trees map[string][]*Tree
	// Restoring says that the configuration comes from the store, so that no tree is refused.
	Restoring bool
}

// Prepared is what a change needs that its Base lacks.
type Prepared struct {
	Forwarders []*Forwarder
	Trees      []*Tree
	Backups    *Backups // or nil
}

// Close releases the forwarders of a change that is given up.
func (p *Prepared) Close() {
	for _, f := range p.Forwarders {
		f.Close()
	}
}

// RoutesOf returns the routes of a configuration, given what the nodes say of their links and what
// the kernel's routes give. It shares with old, which may be nil, what has not changed.
func RoutesOf(c *config.Config, old *routing.Routes, records routing.Records, fromKernel []fib.NIFTEntry) (*routing.Routes, error) {
	var before *routing.Topology
	if old != nil {
		before = old.Topology
	}
	t, err := before.Next(c.Domain, records)
	if bad, ok := errors.AsType[*spf.NodeError](err); ok {
		return nil, at(bad.Err, "domain", "nodes", "node", bad.Node)
	}
	computed := routing.ShortestNIFT(c, t)
	if t == before && old.Self == c.Node.Name && len(computed) > 0 && len(old.Computed) > 0 {
		computed = old.Computed // routing.Order may still be moving these to the new topology
	}
	routes, err := old.Next(c, t, computed, fromKernel)
	if bad, ok := errors.AsType[*fib.SpecError](err); ok && bad.InNIFT {
		return nil, at(bad.Err, "nift", "entry", fmt.Sprint(bad.Key))
	} else if ok {
		return nil, at(bad.Err, "links", "link", fmt.Sprint(bad.Key))
	}
	return routes, err
}

// Prepare loads the tables and encodes the trees that a change touches, or says why it is refused.
func (r *Result) Prepare(ctx context.Context, routes *routing.Routes, base Base) (*Prepared, error) {
	p, requests := new(Prepared), map[string][]Request{}
	for _, c := range r.Config.Trees {
		// Only a tree's own encoding, without joined egresses, can refuse a change. So it is made even if the
		// joins leave it unused.
		own := Request{Of: c}
		needsOwn := len(base.Trees[c.Name]) == 0
		for _, was := range base.Trees[c.Name] {
			if r.IsCurrent(was, c, routes) || routes == base.Routes && r.hasSettings(was, c) {
				continue
			}
			if needsOwn = true; own.Was == nil || len(was.Joined) == 0 {
				own.Was = was
			}
			if len(was.Joined) > 0 {
				requests[c.Scheme] = append(requests[c.Scheme], Request{c, was.Joined, was})
			}
		}
		if needsOwn {
			requests[c.Scheme] = append(requests[c.Scheme], own)
		}
	}
	var schemes errgroup.Group
	each := make([]Prepared, len(r.Schemes))
	for i, s := range r.Schemes {
		schemes.Go(func() error { return r.prepareScheme(ctx, s, routes, requests[s.Entry.Name], base, &each[i]) })
	}
	err := schemes.Wait()
	for _, part := range each {
		p.Forwarders, p.Trees = append(p.Forwarders, part.Forwarders...), append(p.Trees, part.Trees...)
	}
	if err != nil {
		p.Close()
		return nil, err
	}
	if base.Routes != routes || base.Result.Config.Node.FastReroute != r.Config.Node.FastReroute {
		p.Backups = r.EncodeBackups(ctx, routes)
	}
	return p, nil
}

func (r *Result) prepareScheme(ctx context.Context, s *Scheme, routes *routing.Routes, requests []Request, base Base, into *Prepared) error {
	if s.Plugin != nil && (base.Routes == nil || base.Result.Scheme(s.Entry.Name) != s || !s.DecidesAlike(base.Routes.Tables, routes.Tables)) {
		f, err := s.Load(ctx, routes.Tables)
		if err != nil {
			return err
		}
		into.Forwarders = []*Forwarder{f}
	}
	into.Trees = r.Encode(ctx, s, routes, requests)
	var doubtful []Request
	for i, t := range into.Trees {
		if t.Err == nil || len(t.Joined) > 0 || base.Restoring || r.wasAccepted(t, requests[i].Was) {
			continue
		}
		if len(routes.Avoided) == 0 || t.WaitsForPlugin() {
			return at(t.Err, "trees", "tree", t.Name)
		}
		doubtful = append(doubtful, Request{Of: t.Of})
	}
	if len(doubtful) == 0 {
		return nil
	}
	// What nodes have learned never refuses a change, so refuse these trees only if they also fail with every link up.
	unlearned, err := RoutesOf(routes.Config(), nil, nil, routes.FromKernel)
	if err != nil {
		return err
	}
	for _, t := range r.Encode(ctx, s, unlearned, doubtful) {
		if t.Err != nil {
			return at(t.Err, "trees", "tree", t.Name)
		}
	}
	return nil
}

// wasAccepted reports whether a tree that cannot be encoded is unchanged, and has been broken by a
// failure. It is then only degraded, so that it does not hold up the repair of the other trees.
func (r *Result) wasAccepted(t, was *Tree) bool {
	if was == nil || was.Of != t.Of || was.plugin != t.plugin || (was.partner == nil) != (t.partner == nil) {
		return false
	}
	return was.Err != nil || t.WaitsForPlugin() || r.Config.Node.NIFTFromRoutes || r.Config.Node.Discovery.Enabled || slices.ContainsFunc(r.Config.Domain, func(n *config.DomainNode) bool {
		return slices.ContainsFunc(n.Links, func(l config.DomainLink) bool { return l.Disabled })
	})
}

// Check runs the checks of a Set on a configuration, and returns its trees.
func Check(ctx context.Context, host *pluginhost.Host, c *config.Config) ([]*Tree, error) {
	routes, err := RoutesOf(withOwnEntry(c), nil, nil, nil)
	if err != nil {
		return nil, cmp.Or(check(c), err)
	}
	r, err := new(Result).Next(ctx, host, Input{Config: c})
	if err != nil {
		return nil, err
	}
	defer r.Release(new(Result))
	p, err := r.Prepare(ctx, routes, Base{})
	if err != nil {
		return nil, err
	}
	p.Close()
	return p.Trees, nil
}

// withOwnEntry puts a node with discovery into its domain, as it would do itself on its start.
func withOwnEntry(c *config.Config) *config.Config {
	if !c.Node.Discovery.Enabled || slices.ContainsFunc(c.Domain, func(n *config.DomainNode) bool { return n.Name == c.Node.Name }) {
		return c
	}
	c = new(*c)
	self := &config.DomainNode{Name: cmp.Or(c.Node.Name, "this node"), Index: 1}
	for _, n := range c.Domain {
		self.Index = max(self.Index, n.Index+1)
	}
	self.Index = cmp.Or(c.Node.Index, self.Index)
	c.Node.Name, c.Node.Index, c.Domain = self.Name, self.Index, append(slices.Clip(c.Domain), self)
	return c
}
