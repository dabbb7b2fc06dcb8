package datatree_test

import (
	"encoding/json"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/goyang/pkg/yang"
	"github.com/openconfig/ygot/ygot"
	"google.golang.org/protobuf/testing/protocmp"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

// A configGenerator draws JSON from goyang's view of the model, so it covers new
// leaves too. It avoids the cases of TestWhereYgotDiffers.
type configGenerator struct{ *rand.Rand }

func pick[T any](g configGenerator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g configGenerator) object(e *yang.Entry) map[string]any {
	members := map[string]any{}
	for _, name := range slices.Sorted(maps.Keys(e.Dir)) {
		switch child := e.Dir[name]; {
		case child.ReadOnly():
		case child.IsList():
			members[name] = g.list(child)
		case child.IsContainer():
			members[name] = g.object(child)
		case name == e.Key:
		case child.Mandatory != yang.TSTrue && name != e.Parent.Key && g.IntN(2) == 0:
		case child.IsLeafList():
			members[name] = slices.Compact([]any{g.value(child), g.value(child)})
		default:
			members[name] = g.value(child)
		}
	}
	return members
}

func (g configGenerator) list(e *yang.Entry) []any {
	entries, seen := []any{}, map[any]bool{}
	for range pick(g, 0, 1, 2, 6, 6) {
		entry := g.object(e)
		if key := entry["config"].(map[string]any)[e.Key]; !seen[key] {
			seen[key], entry[e.Key] = true, key
			entries = append(entries, entry)
		}
	}
	return entries
}

// value is rarely a borderline one, which may be invalid. Names come from a small
// set, so that most references resolve.
func (g configGenerator) value(leaf *yang.Entry) any {
	t, borderline := leaf.Type, g.IntN(150) == 0
	switch t.Kind {
	case yang.Ybool:
		return g.IntN(2) == 0
	case yang.Yenum:
		if borderline {
			return "unknown"
		}
		return pick(g, t.Enum.Names()...)
	case yang.Ystring, yang.Yleafref:
		if name := t.Name; name == "ip-address" || name == "ipv6-address" || name == "ip-range" {
			return pick(g, "ff3e::a", "ff3e::b")
		} else if borderline {
			return strings.Repeat(pick(g, "a", "é", " ", `"`, "/"), pick(g, 0, 1, 15, 16, 45, 46, 64, 65, 255, 256, 1025))
		} else if leaf.Name == "sha256" {
			return strings.Repeat(pick(g, "a", "F"), 64)
		}
		return pick(g, "aa", "bb")
	}
	lowest, highest := int64(t.Range[0].Min.Value), int64(t.Range[0].Max.Value)
	if borderline {
		return pick(g, lowest-1, highest+1)
	}
	return pick(g, lowest, lowest+1, highest)
}

func readByDatatree(document []byte) (*datatree.Node, error) {
	value, err := yangconv.Schema().ParseJSON(nil, document, datatree.FromSet)
	if err != nil {
		return nil, err
	}
	e := datatree.Edit(nil)
	e.Update(nil, value)
	return e.Root(), datatree.Validate(e.Root(), nil)
}

func readByYgot(document []byte) (*gen.Root, error) {
	root := &gen.Root{}
	if err := gen.Unmarshal(document, root); err != nil {
		return nil, err
	}
	return root, root.Validate()
}

// changes maps the path of each changed leaf to its new value, or to nil if it was deleted.
type changes map[string]*gnmi.TypedValue

func diffByDatatree(t *testing.T, before, after *datatree.Node) changes {
	found := changes{}
	datatree.Diff(before, after, func(at datatree.Path, _, n *datatree.Node) bool {
		if !at.End(yangconv.Schema()).IsLeaf() {
			return true
		}
		path := &gnmi.Path{}
		for _, step := range at {
			path.Elem = append(path.Elem, step.Elem())
		}
		var value *gnmi.TypedValue
		if n != nil {
			value = n.TypedValue(gnmi.Encoding_PROTO)
		}
		found[expect.Value(ygot.PathToString(path))(t)] = value
		return false
	})
	return found
}

func diffByYgot(t *testing.T, before, after *gen.Root) changes {
	found, n := changes{}, expect.Value(ygot.Diff(before, after))(t)
	for _, path := range n.GetDelete() {
		found[expect.Value(ygot.PathToString(path))(t)] = nil
	}
	for _, update := range n.GetUpdate() {
		found[expect.Value(ygot.PathToString(update.GetPath()))(t)] = update.GetVal()
	}
	return found
}

func TestRandomConfigurationsAgreeWithYgot(t *testing.T) {
	rounds := 600
	if testing.Short() {
		rounds = 100
	}
	module := expect.Value(gen.Schema())(t)
	var previous *datatree.Node
	previousStructs, accepted := &gen.Root{}, 0
	for seed := range uint64(rounds) {
		g := configGenerator{rand.New(rand.NewPCG(seed, 0))}
		document := expect.Value(json.Marshal(map[string]any{"mrh:mrh": g.object(module.Dir["mrh"])}))(t)
		root, err := readByDatatree(document)
		structs, ygotErr := readByYgot(document)
		if err != nil && strings.HasPrefix(err.Error(), "/mrh/trees/") && strings.Contains(err.Error(), "is not in /mrh/domain") {
			continue // the module cannot tell ygot of this rule
		} else if (err == nil) != (ygotErr == nil) {
			t.Fatalf("seed %d: datatree says %v, and ygot %v, of %s", seed, err, ygotErr, document)
		} else if err != nil {
			continue
		}
		accepted++

		// Each reads the other's JSON, and finds what it had itself.
		written := expect.Value(ygot.Marshal7951(structs, &ygot.RFC7951JSONConfig{AppendModuleName: true}))(t)
		expect.Equal(t, expect.Value(readByDatatree(written))(t).String(), root.String())
		expect.Equal(t, diffByYgot(t, structs, expect.Value(readByYgot(root.AppendJSON(nil)))(t)), changes{}, protocmp.Transform())

		expect.Equal(t, diffByDatatree(t, previous, root), diffByYgot(t, previousStructs, structs), protocmp.Transform())
		if t.Failed() {
			t.Fatalf("seed %d: %s", seed, document)
		}
		previous, previousStructs = root, structs
	}
	t.Logf("both accepted %d of %d", accepted, rounds)
	if accepted < rounds/10 || accepted > rounds*9/10 {
		t.Error("the generator must draw both valid and invalid configurations")
	}
}

func TestWhereYgotDiffers(t *testing.T) {
	for _, c := range []struct {
		why, mrh        string
		datatreeAccepts bool
	}{
		{"ygot does not check mandatory leaves", `{"trees":{"tree":[{"name":"a","config":{"name":"a"}}]}}`, false},
		{"ygot allows characters that YANG forbids", `{"node":{"config":{"name":"a\u0000"}}}`, false},
		{"ygot merges entries with the same key", `{"links":{"link":[{"number":1,"config":{"number":1}},{"number":1,"config":{"number":1}}]}}`, false},
		{"the key * would be gNMI's wildcard", `{"trees":{"tree":[{"name":"*","config":{"name":"*","group":"ff3e::a"}}]}}`, false},
		{"ygot takes any text for an address", `{"node":{"config":{"address":"aa"}}}`, false},
		{"state is read-only in a Set", `{"node":{"state":{"version":"1"}}}`, false},
		{"datatree copies a key into config", `{"links":{"link":[{"number":1}]}}`, true},
		{"datatree coerces scalars, as gnmic users need", `{"node":{"config":{"index":"1"}}}`, true},
	} {
		document := []byte(`{"mrh:mrh":` + c.mrh + `}`)
		_, err := readByDatatree(document)
		_, ygotErr := readByYgot(document)
		if (err == nil) != c.datatreeAccepts || (ygotErr == nil) == c.datatreeAccepts {
			t.Errorf("%s: datatree says %v, and ygot %v", c.why, err, ygotErr)
		}
	}
}
