package view

import (
	"net/netip"
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// maxListed bounds the list in the page, which has a search for the rest.
const maxListed = 200

var (
	treeListPaths = []string{"/mrh/trees/tree/state/group", "/mrh/trees/tree/state/source", "/mrh/trees/tree/state/status"}
	flowListPaths = []string{
		"/mrh/trees/tree/state/egress-mode",
		"/mrh/flows/flow[source=*][group=*][direction=ingress]/state/tree",
		"/mrh/flows/flow[source=*][group=*][direction=ingress]/state/egresses",
	}
)

// A choice is a tree, or a flow of a dynamic range, which has egresses of its own.
type choice struct {
	Ingress string `json:"ingress"`
	Tree    string `json:"tree"`
	Source  string `json:"source"`
	Group   string `json:"group"`
	IsFlow  bool   `json:"isFlow"`
	IsRange bool   `json:"isRange"`
	// Idle is set for a tree without an egress, and a dynamic range without a flow.
	Idle bool `json:"idle"`
	// Busy is set for a flow, or a tree that has one, if it goes somewhere. A node lists a flow until it has been silent for a while.
	Busy bool `json:"busy"`
}

func readChoices(ingress string, data *datatree.Node) (choices []choice) {
	hasFlow := map[string]bool{}
	for _, flow := range data.Child("mrh", "flows", "flow").Entries() {
		state, keys := flow.Child("state"), flow.Values()
		tree := state.Child("tree").Value()
		if hasFlow[tree] = true; len(state.Child("egresses").Values()) > 0 {
			choices = append(choices, choice{Ingress: ingress, Tree: tree, Source: keys[0], Group: keys[1], IsFlow: true, Busy: true})
		}
	}
	for _, tree := range data.Child("mrh", "trees", "tree").Entries() {
		state := tree.Child("state")
		c := choice{Ingress: ingress, Tree: tree.Value(), Source: state.Child("source").Value(), Group: state.Child("group").Value()}
		c.IsRange = state.Child("egress-mode").Value() == string(config.EgressesDynamic) && (isPrefix(c.Group) || isPrefix(c.Source))
		c.Idle = state.Child("status").Value() == "idle" || c.IsRange && !hasFlow[c.Tree]
		c.Busy = hasFlow[c.Tree] && !c.Idle && !c.IsRange
		choices = append(choices, c)
	}
	return choices
}

func isPrefix(text string) bool {
	prefix, err := netip.ParsePrefix(text)
	return err == nil && !prefix.IsSingleIP()
}

// The list has its choices in this order.
const (
	rankBusy = iota
	rankQuiet
	rankIdleTree
	rankIdleRange
	ranks
)

func (c choice) rank() int {
	switch {
	case c.Busy:
		return rankBusy
	case !c.Idle:
		return rankQuiet
	case !c.IsRange:
		return rankIdleTree
	}
	return rankIdleRange
}

// A choiceList is the first choices that match a search.
type choiceList struct {
	Listed  []choice `json:"listed"`
	Matches int      `json:"matches"`
	Total   int      `json:"total"`
}

func (s snapshot) choices(g *graph, search string) choiceList {
	list, search := choiceList{Listed: []choice{}}, strings.ToLower(strings.TrimSpace(search))
	matches := func(text string) bool { return strings.Contains(strings.ToLower(text), search) }
	for rank := range ranks {
		for _, n := range g.Nodes {
			for _, c := range s.routers[n.Name].choices {
				if c.rank() != rank {
					continue
				}
				if list.Total++; !matches(c.Tree) && !matches(c.Ingress) && !matches(c.Group) && !matches(c.Source) {
					continue
				}
				if list.Matches++; list.Matches <= maxListed {
					list.Listed = append(list.Listed, c)
				}
			}
		}
	}
	return list
}
