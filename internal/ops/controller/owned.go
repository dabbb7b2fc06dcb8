package controller

import (
	"cmp"
	"slices"
	"strings"
	"sync"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

// ownedLeaves lists, by their container under /mrh, the leaves that a topology
// file can express. Apply sets these, and removes them where the file does not
// give them. It also owns the entries of the lists on their paths: an entry
// that the file lacks is deleted with everything in it. Every other leaf stays
// as it is, whether or not this release knows it.
//
// A new topology key needs its leaf here, and a test fails until it has it.
var ownedLeaves = map[string][]string{
	"node/config":                                 {"name", "index", "address", "max-link-number", "nift-from-routes", "local-interface", "sender-rate"},
	"node/fast-reroute/config":                    {"enabled"},
	"interfaces/interface/*/config":               {"name", "role", "may-be-absent", "accept-ttl-1", "upstream", "router-discovery", "sender-rate"},
	"interfaces/interface/*/boundary/send/config": {"allowed", "groups", "sources"},
	"interfaces/interface/*/boundary/join/config": {"allowed", "groups", "sources"},
	"interfaces/interface/*/membership/config":    {"enabled", "fast-leave"},
	"links/link/*/config":                         {"number", "type", "interface", "neighbor-address", "neighbor-index", "encapsulation"},
	"links/link/*/bfd/config":                     {"enabled", "interval", "multiplier"},
	"nift/entry/*/config":                         {"index", "next-hop-address", "next-hop-index", "link"},
	"schemes/scheme/*/config":                     {"name", "enabled", "plugin", "sha256", "routing-type", "header-budget", "kernel-forwarder"},
	"schemes/scheme/*/options/option/*/config":    {"name", "value"},
	"domain/nodes/node/*/config":                  {"name", "index", "address", "max-link-number", "role", "local-link", "split-link"},
	"domain/nodes/node/*/links/link/*/config":     {"number", "neighbor", "type", "cost", "enabled"},
	"trees/tree/*/config":                         {"name", "group", "source", "scheme", "egresses", "egress-mode", "fixed-egresses", "disjoint-from"},
	"trees/tree/*/paths/path/*/config":            {"egress", "nodes"},
}

// ownedSchemas holds the owned leaves, and the containers and lists above them.
var ownedSchemas = sync.OnceValue(func() map[*datatree.Schema]bool {
	owned := map[*datatree.Schema]bool{}
	for container, leaves := range ownedLeaves {
		for _, leaf := range leaves {
			for _, step := range yangconv.Path(append(strings.Split(container, "/"), leaf)...) {
				owned[step.Schema] = true
			}
		}
	}
	return owned
})

// compare lists each owned leaf that changes, and each list entry that is added or
// removed. It also returns the deletes after which merging want makes those changes.
//
// An interface whose role changes is deleted and created again, because a node
// refuses the settings of one role, such as static joins, on the other.
func compare(have, want *datatree.Node) (differences []Difference, deletes []gnmiclient.Op) {
	owned, interfaces := ownedSchemas(), yangconv.Path("interfaces", "interface").End(yangconv.Schema())
	role := func(n *datatree.Node) string { return n.Child("config", "role").Value() }

	datatree.Diff(have, want, func(at datatree.Path, before, after *datatree.Node) bool {
		switch {
		case len(at) > 0 && !owned[at[len(at)-1].Schema]:
			return false
		case isDifference(before, after):
			differences = append(differences, newDifference(at, before, after))
			if after == nil {
				deletes = append(deletes, gnmiclient.Delete(at.String()))
			}
			return false
		case at.End(yangconv.Schema()) == interfaces && role(before) != role(after):
			differences = append(differences, allDifferences(at, before, after)...)
			deletes = append(deletes, gnmiclient.Delete(at.String()))
			return false
		}
		return true
	})
	return differences, deletes
}

// allDifferences compares two versions of the data at a path, owned or not.
func allDifferences(at datatree.Path, before, after *datatree.Node) (differences []Difference) {
	datatree.Diff(before, after, func(below datatree.Path, before, after *datatree.Node) bool {
		if !isDifference(before, after) {
			return true
		}
		differences = append(differences, newDifference(slices.Concat(at, below), before, after))
		return false
	})
	return differences
}

// isDifference reports whether to list a change as a whole: that of a leaf, or an entry that is added or removed.
func isDifference(before, after *datatree.Node) bool {
	schema := cmp.Or(before, after).Schema()
	return schema.IsLeaf() || schema.Kind == datatree.Entry && (before == nil || after == nil)
}

func newDifference(at datatree.Path, before, after *datatree.Node) Difference {
	d := Difference{Path: at.String()}
	if before != nil {
		d.Old = before.String()
	}
	if after != nil {
		d.New = after.String()
	}
	return d
}
