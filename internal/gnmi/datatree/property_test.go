package datatree_test

import (
	"encoding/json"
	"flag"
	"maps"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line can still choose another
	m.Run()
}

// flatten is the naive form of the data: each leaf's values by its path.
func flatten(data *datatree.Node) map[string]string {
	leaves := map[string]string{}
	datatree.Diff(nil, data, func(at datatree.Path, _, n *datatree.Node) bool {
		if n.Schema().IsLeaf() {
			leaves[at.String()] = strings.Join(n.Values(), ",")
		}
		return true
	})
	return leaves
}

func drawName(t *rapid.T) string { return rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "name") }

func drawPattern(t *rapid.T) datatree.Path {
	key := rapid.SampledFrom([]string{"a", "b", "*"}).Draw(t, "key")
	words := rapid.SampledFrom([][]string{
		{"trees", "tree", key, "config", "egresses"},
		{"trees", "tree", key, "paths", "path", drawName(t)},
		{"trees", "tree", key, "state", "scheme"},
		{"domain", "nodes", "node", key},
	}).Draw(t, "path")
	return yangconv.Path(words[:len(words)-rapid.IntRange(0, 2).Draw(t, "up")]...)
}

type object = map[string]any

func edit(t *rapid.T, e *datatree.Editor) {
	at, members := yangconv.Path("domain", "nodes", "node", drawName(t)), object{"config": object{"index": 1}}
	switch rapid.IntRange(0, 4).Draw(t, "edit") {
	case 0:
		e.Delete(drawPattern(t))
		return
	case 1:
		at, members = yangconv.Path("trees", "tree", drawName(t), "config"), object{"group": "ff3e::" + drawName(t), "egresses": []string{drawName(t)}}
	case 2:
		at, members = yangconv.Path("trees", "tree", drawName(t), "paths"), object{"path": []object{{"egress": drawName(t)}}}
	}
	text, _ := json.Marshal(members)
	value, err := yangconv.Schema().ParseJSON(at, text, datatree.FromSet)
	if err != nil {
		t.Fatal(err)
	}
	e.Update(at, value)
}

func drawEdited(t *rapid.T, data *datatree.Node) *datatree.Node {
	e := datatree.Edit(data)
	for range rapid.IntRange(1, 8).Draw(t, "edits") {
		edit(t, e)
	}
	return e.Root()
}

func TestEditsLeaveEarlierVersionsAloneAndValidateAsAWhole(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var valid *datatree.Node
		for range 20 {
			before := valid.String()
			next := drawEdited(t, valid)
			if valid.String() != before || (next.String() == before) != (next == valid) {
				t.Fatalf("%s was edited into %s, and is now %s", before, next, valid)
			}
			partly, wholly := datatree.Validate(next, valid), datatree.Validate(next, nil)
			if (partly == nil) != (wholly == nil) {
				t.Fatalf("from %s to %s: %v, but as a whole %v", valid, next, partly, wholly)
			}
			if wholly == nil {
				valid = next
			}
		}
	})
}

// under returns the leaves at or below any of the patterns.
func under(data *datatree.Node, patterns []datatree.Path) map[string]string {
	leaves := map[string]string{}
	for _, pattern := range patterns {
		for at := range data.Find(pattern) {
			for leaf, value := range flatten(data) {
				if strings.HasPrefix(leaf+"/", at.String()+"/") {
					leaves[leaf] = value
				}
			}
		}
	}
	return leaves
}

func TestSelectionsAgreeWithPaths(t *testing.T) {
	root := yangconv.Schema()
	rapid.Check(t, func(t *rapid.T) {
		patterns := rapid.SliceOfN(rapid.Custom(drawPattern), 1, 3)
		a, b := patterns.Draw(t, "a"), patterns.Draw(t, "b")
		config := drawEdited(t, drawEdited(t, nil))
		whole := root.Select(nil).Effective(config)
		check := func(what string, got *datatree.Node, want map[string]string) {
			if diff := cmp.Diff(want, flatten(got)); diff != "" {
				t.Fatalf("%s (-want +got):\n%s", what, diff)
			}
		}
		selected := root.Select(a...)
		check("Of", selected.Of(whole), under(whole, a))
		check("Effective", selected.Effective(config), under(whole, a))
		check("Union", selected.Union(root.Select(b...)).Of(whole), under(whole, append(a, b...)))
		check("Intersect", selected.Intersect(root.Select(b...)).Of(whole), under(selected.Of(whole), b))

		fresh := selected.Effective(drawEdited(t, config))
		want, replaced := flatten(whole), under(whole, a)
		maps.DeleteFunc(want, func(leaf, _ string) bool { return replaced[leaf] != "" })
		maps.Copy(want, flatten(fresh))
		check("Splice", selected.Splice(whole, fresh), want)
	})
}

func TestAnyKeySurvivesAsText(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key := rapid.StringOf(rapid.RuneFrom([]rune("\\[]/=:nr\n\r é"))).Draw(t, "key")
		p, err := datatree.ParsePath(yangconv.Path("trees", "tree", key, "name").String())
		if err != nil || len(p.GetElem()) != 4 || p.GetElem()[2].GetKey()["name"] != key {
			t.Fatalf("got %v, %v", p, err)
		}
	})
}

func TestCachedJSONIsTheSame(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var data *datatree.Node
		var cache datatree.JSONCache
		for range 5 {
			data = drawEdited(t, data)
			if got := string(cache.Append(nil, data)); got != data.String() {
				t.Fatalf("got %s, want %s", got, data)
			}
		}
	})
}
