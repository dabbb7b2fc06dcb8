// Package ops_test runs the operator's tools against a real gNMI server whose
// model is newer than theirs.
package ops_test

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/openconfig/goyang/pkg/yang"
	"github.com/openconfig/ygot/ygot"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/controller"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
	"github.com/mrh-nos/mrh-nos/internal/ops/show"
	source "github.com/mrh-nos/mrh-nos/yang"
)

// newerModel adds leaves, a container and enum values to the model.
func newerModel(t *testing.T) string {
	const leaf = " leaf color { type string; }"
	model := source.MRH
	for after, added := range map[string]string{
		"container mrh {":              " container future {" + leaf + " }",
		"grouping node-config {":       leaf,
		"grouping link-config {":       leaf,
		"grouping nift-entry-config {": leaf,
		"grouping tree-config {":       leaf,

		"typedef drop-reason {\n    type enumeration {": " enum cosmic-ray;",
		"typedef oper-status {\n    type enumeration {": " enum dormant;",
		"typedef link-type {\n    type enumeration {":   " enum wormhole;",
	} {
		if !strings.Contains(model, after) {
			t.Fatalf("the model lacks %q", after)
		}
		model = strings.Replace(model, after, after+added, 1)
	}
	return model
}

// acceptAll is a backend that takes any configuration, and has no state.
type acceptAll struct{}

func (acceptAll) Start(context.Context, *datatree.Node) (func(), error) { return func() {}, nil }

func (b acceptAll) Prepare(context.Context, *datatree.Node) (gnmiserver.Change, error) { return b, nil }
func (acceptAll) State(context.Context, datatree.Selection) (ygot.GoStruct, error)     { return nil, nil }
func (acceptAll) Commit() error                                                        { return nil }
func (acceptAll) Abort()                                                               {}
func (acceptAll) RecordsChanged()                                                      {}

type node struct {
	*testing.T
	client *gnmiclient.Client
}

func startNode(t *testing.T, model string) node {
	modules := yang.NewModules()
	expect.NoError(t, modules.Parse(model, "mrh.yang"))
	module, errs := modules.GetModule("mrh")
	expect.Equal(t, errs, nil)
	server := gnmiserver.New(gnmiserver.Options{Schema: expect.Value(datatree.Compile(module))(t), Backend: acceptAll{}})
	dir := expect.Value(os.MkdirTemp("", "gnmi"))(t) // t.TempDir may be too long for a socket's name
	target := "unix://" + filepath.Join(dir, "socket")
	listeners := expect.Value(gnmiserver.Listen([]string{target}, auth.Options{}))(t)
	client := expect.Value(gnmiclient.Dial(target, gnmiclient.Options{}))(t)
	served := make(chan error)
	go func() { served <- server.Serve(t.Context(), listeners) }()
	t.Cleanup(func() {
		_ = client.Close()
		expect.NoError(t, <-served)
		expect.NoError(t, os.RemoveAll(dir))
	})
	return node{t, client}
}

// startNodeWithWritableState lets a test give state by a Set, as the generated
// structs that a backend returns cannot hold the newer values.
func startNodeWithWritableState(t *testing.T) node {
	return startNode(t, strings.NewReplacer("config false;", "", "mandatory true;", "").Replace(newerModel(t)))
}

func (n node) update(path, json string) {
	n.Helper()
	expect.NoError(n, n.client.Set(n.Context(), gnmiclient.Update(path, []byte(json))))
}

func (n node) get(path string) string {
	n.Helper()
	return string(expect.Value(n.client.GetJSON(n.Context(), path))(n))
}

// pair returns a topology in which a is the only router.
func pair(t *testing.T, trees string) *topology.Topology {
	const network = "nodes: [a, {name: b, role: client, receives: bare}]\nlinks: [{a: a, b: b}]\ntrees: "
	return expect.Value(topology.Parse("test.yaml", []byte(network+trees)))(t)
}

func (n node) apply(t *topology.Topology) (paths []string) {
	n.Helper()
	results := expect.Value(controller.Apply(n.Context(), t, fleet.Fleet{"a": n.client}, false))(n)
	expect.NoError(n, results[0].Err)
	for _, d := range results[0].Value {
		paths = append(paths, d.Path)
	}
	return paths
}

const (
	tv    = "/mrh/trees/tree[name=tv]"
	radio = "/mrh/trees/tree[name=radio]"
	link  = "/mrh/links/link[number=1]"
)

func TestApplyKeepsTheLeavesOfANewerNode(t *testing.T) {
	n := startNode(t, newerModel(t))
	first := pair(t, "[{name: tv, ingress: a, group: 232.1.1.1, source: 192.0.2.1, egresses: [b]}, {name: radio, ingress: a, group: 239.1.1.2, egresses: [b]}]")
	n.apply(first)
	kept := []string{"/mrh/future/color", "/mrh/node/config/color", link + "/config/color", tv + "/config/color"}
	for _, path := range append(kept, radio+"/config/color") {
		n.update(path, `"red"`)
	}
	expect.Equal(t, n.apply(first), nil)

	n.update(link+"/config/type", `"wormhole"`)
	expect.Equal(t, n.apply(pair(t, "[{name: tv, ingress: a, group: 239.1.1.1, egresses: [b]}]")),
		[]string{link + "/config/type", radio, tv + "/config/group", tv + "/config/source"})
	for _, path := range kept {
		expect.Equal(t, n.get(path), `"red"`)
	}
	expect.Equal(t, n.get(link+"/config/type"), `"egress"`)
	expect.Equal(t, n.get(tv+"/config/source"), "")
	expect.Equal(t, n.get(radio), "")
}

func TestShowReadsANewerNode(t *testing.T) {
	n := startNodeWithWritableState(t)
	n.update(link+"/state", `{"oper-status":"dormant","color":"red","active-interface":"eth1"}`)
	n.update("/mrh/node/drops", `{"drop":[
		{"reason":"cosmic-ray","state":{"packets":3}},
		{"reason":"link-down","state":{"packets":2}},
		{"reason":"no-tree","state":{"packets":1}}]}`)
	tables := map[string]string{}
	for _, topic := range show.Topics() {
		_, rows, _ := strings.Cut(expect.Value(topic.Read(t.Context(), fleet.Fleet{"": n.client}))(t).Text(), "\n")
		tables[topic.Name] = strings.Join(strings.Fields(rows), " ")
	}
	expect.Equal(t, tables["drops"], "no-tree 1 link-down 2 cosmic-ray 3")
	expect.Equal(t, tables["links"], "1 p2p - - - - eth1 - - - - - - false - - -")
}

func TestAnUnknownValueReplacesAWatchedOne(t *testing.T) {
	n := startNodeWithWritableState(t)
	n.update(link+"/state/oper-status", `"up"`)
	ctx, cancel := context.WithTimeout(t.Context(), expect.Timeout)
	defer cancel()
	steps := []func(){
		func() { n.update(link+"/state/oper-status", `"dormant"`) },
		func() { n.update(link+"/state/oper-status", `"down"`) },
		cancel,
	}
	var seen []gen.E_Mrh_OperStatus
	_ = n.client.Watch(ctx, []string{link + "/state/oper-status"}, func(root *gen.Root) { // ends by cancel
		seen = append(seen, root.GetMrh().GetLinks().GetLink(1).GetState().GetOperStatus())
		steps[len(seen)-1]()
	})
	expect.Equal(t, seen, []gen.E_Mrh_OperStatus{gen.Mrh_OperStatus_up, gen.Mrh_OperStatus_UNSET, gen.Mrh_OperStatus_down})
}
