package view

import (
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

// maxListed bounds the list in the page, which has a search for the rest.
const maxListed = 200

var (
	treeListPaths = []string{"/mrh/trees/tree/state/group", "/mrh/trees/tree/state/source", "/mrh/trees/tree/state/status"}
	flowListPaths = []string{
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
	Idle    bool   `json:"idle"`
}

func readChoices(ingress string, data *datatree.Node) (choices []choice) {
	for _, tree := range data.Child("mrh", "trees", "tree").Entries() {
		state := tree.Child("state")
		choices = append(choices, choice{
			Ingress: ingress, Tree: tree.Value(), Source: state.Child("source").Value(), Group: state.Child("group").Value(),
			Idle: state.Child("status").Value() == "idle",
		})
	}
	for _, flow := range data.Child("mrh", "flows", "flow").Entries() {
		if state, keys := flow.Child("state"), flow.Values(); len(state.Child("egresses").Values()) > 0 {
			choices = append(choices, choice{Ingress: ingress, Tree: state.Child("tree").Value(), Source: keys[0], Group: keys[1], IsFlow: true})
		}
	}
	return choices
}

// A choiceList is the first choices that match a search, those with egresses before the idle ones.
type choiceList struct {
	Listed  []choice `json:"listed"`
	Matches int      `json:"matches"`
	Total   int      `json:"total"`
}

func (s snapshot) choices(g *graph, search string) choiceList {
	list, search := choiceList{Listed: []choice{}}, strings.ToLower(search)
	matches := func(text string) bool { return strings.Contains(strings.ToLower(text), search) }
	for _, idle := range []bool{false, true} {
		for _, n := range g.Nodes {
			for _, c := range s.routers[n.Name].choices {
				if c.Idle != idle {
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
