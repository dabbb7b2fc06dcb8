package view

import (
	"net/netip"
	"slices"
	"strconv"
	"sync"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// tables is a node's link table and NIFT, and its own entry of its domain. It is immutable.
type tables struct {
	node  config.Node
	links []fib.Link
	// entry is nil at a node that was given no domain.
	entry *config.DomainNode
	// build is left until a tree crosses the node, because the NIFTs together grow with the square of the network.
	build func() (*fib.Tables, error)
}

// tablePaths asks each node only for its own part of the domain, since each holds all of it. They name
// single leaves of the state, which has what the node has discovered, but also counters.
func tablePaths(node string) []string {
	return slices.Concat(
		leaves("/mrh/node/state", "name", "index", "address", "max-link-number"),
		leaves("/mrh/links/link/state", "number", "type", "interface", "neighbor-address", "neighbor-index", "encapsulation"),
		leaves("/mrh/nift/entry/state", "next-hop-index", "next-hop-address", "link", "origin"), // the node's own entry has only an origin
		[]string{yangconv.Path("domain", "nodes", "node", node).String()})
}

func leaves(container string, names ...string) (paths []string) {
	for _, name := range names {
		paths = append(paths, container+"/"+name)
	}
	return paths
}

// computedPaths stand in for the origin at a node that computes its NIFT.
var computedPaths = []string{"/mrh/nift/entry/state/computed"}

// decode converts the configuration in effect at some paths.
func decode(data *datatree.Node, paths ...datatree.Path) (*config.Config, error) {
	return fleet.InEffect(yangconv.Schema().Select(paths...).Of(data))
}

func readTables(data *datatree.Node) *tables {
	c, err := decode(data, yangconv.Path("node"), yangconv.Path("links"), yangconv.Path("domain"))
	if err != nil {
		return &tables{build: func() (*fib.Tables, error) { return nil, err }}
	}
	t := &tables{node: c.Node, links: c.Links}
	if len(c.Domain) > 0 {
		t.entry = c.Domain[0]
	}
	t.build = sync.OnceValues(func() (*fib.Tables, error) {
		spec := c.TableSpec()
		spec.NIFT = readNIFT(data)
		return fib.NewTables(spec)
	})
	return t
}

// readNIFT reads the entries in effect, which include those that follow the kernel's routes.
func readNIFT(data *datatree.Node) (entries []fib.NIFTEntry) {
	for _, e := range data.Child("mrh", "nift", "entry").Entries() {
		state := e.Child("state")
		address, _ := netip.ParseAddr(state.Child("next-hop-address").Value()) // the node's own entry has none
		entries = append(entries, fib.NIFTEntry{
			Index: sdk.NodeIndex(number(e)), NextHopAddress: address,
			NextHopIndex: sdk.NodeIndex(number(state.Child("next-hop-index"))), Link: sdk.LinkNumber(number(state.Child("link"))),
		})
	}
	return entries
}

// number returns the value of a leaf or a key, or zero if it is absent.
func number(n *datatree.Node) uint64 {
	value, _ := strconv.ParseUint(n.Value(), 10, 64)
	return value
}

// link returns a row of the link table, or else the zero Link.
func (t *tables) link(number sdk.LinkNumber) fib.Link {
	if t != nil {
		if i := slices.IndexFunc(t.links, func(l fib.Link) bool { return l.Number == number }); i >= 0 {
			return t.links[i]
		}
	}
	return fib.Link{}
}

// domainLink returns what the node's domain says of one of its links, or else the zero DomainLink.
func (t *tables) domainLink(number sdk.LinkNumber) config.DomainLink {
	if t != nil && t.entry != nil {
		if i := slices.IndexFunc(t.entry.Links, func(l config.DomainLink) bool { return l.Number == number }); i >= 0 {
			return t.entry.Links[i]
		}
	}
	return config.DomainLink{}
}
