package routing

import (
	"cmp"
	"slices"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// Routes are all that trees and forwarders are made from, besides their own settings. They are immutable.
type Routes struct {
	// Self is this node's name in the domain.
	Self string
	*Topology
	Tables *fib.Tables
	// Computed are the NIFT entries that come from the topology, and FromKernel those that come from
	// the kernel's routes. The Tables have them where no entry is configured.
	Computed, FromKernel []fib.NIFTEntry

	config *config.Config
}

// Config returns a configuration that gives these routes.
func (r *Routes) Config() *config.Config { return r.config }

// ShortestNIFT returns the entries that a node computes for itself.
func ShortestNIFT(c *config.Config, t *Topology) []fib.NIFTEntry {
	if self := t.Node(c.Node.Name); c.Node.NIFTFromRoutes || self == nil || self.Index != c.Node.Index || len(self.Links) == 0 {
		return nil
	}
	return t.NIFT(c.Node.Name)
}

// Next returns the routes of a configuration, which are r itself if nothing that they hold has changed.
// Only the configuration can be the cause of an error. r may be nil.
func (r *Routes) Next(c *config.Config, t *Topology, computed, fromKernel []fib.NIFTEntry) (*Routes, error) {
	if r == nil {
		r = new(Routes)
	}
	sameEntries := slices.Equal(r.Computed, computed) && slices.Equal(r.FromKernel, fromKernel)
	next := &Routes{c.Node.Name, t, r.Tables, computed, fromKernel, c}
	if r.config != c || !sameEntries {
		spec := c.TableSpec()
		spec.Links, spec.Previous = slices.Clone(c.Links), r.Tables
		for i := range spec.Links {
			spec.Links[i].Drained = false // or a drain would have every scheme's tables loaded again
		}
		spec.NIFT = slices.Concat(c.NIFT, fromKernel, usable(c, computed))
		tables, err := fib.NewTables(spec)
		if err != nil {
			return nil, err
		}
		if r.Tables == nil || !r.Tables.Equal(tables) {
			next.Tables = tables
		}
	}
	if sameEntries && r.Self == next.Self && r.Topology == t && r.Tables == next.Tables {
		return r, nil
	}
	return next, nil
}

// usable fits computed entries to the configured ones and to the link table, which may disagree with the domain.
func usable(c *config.Config, computed []fib.NIFTEntry) (entries []fib.NIFTEntry) {
	configured, hops := map[sdk.NodeIndex]bool{}, map[sdk.NodeIndex]fib.NIFTEntry{}
	for _, e := range c.NIFT {
		// NewTables refuses an entry without an address. Do not copy from one, or the error would name the
		// computed entry.
		if configured[e.Index] = true; e.NextHopAddress.IsValid() {
			hops[e.NextHopIndex] = e
		}
	}
	for _, e := range computed {
		i := slices.IndexFunc(c.Links, func(l fib.Link) bool { return l.Number == e.Link })
		hop, known := hops[e.NextHopIndex]
		switch {
		case configured[e.Index]:
			continue
		case e.NextHopIndex == 0: // the node's own
		case known: // all entries of one next hop must reach it the same way
			e.NextHopAddress, e.Link = hop.NextHopAddress, hop.Link
		case i < 0 || !c.Links[i].Carries() || cmp.Or(c.Links[i].NeighborIndex, e.NextHopIndex) != e.NextHopIndex:
			continue
		case c.Links[i].NeighborAddress.IsValid():
			e.NextHopAddress = c.Links[i].NeighborAddress
		case c.Links[i].NeighborIndex == 0 || !e.NextHopAddress.IsValid():
			continue
		}
		entries = append(entries, e)
	}
	return entries
}
