package server_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
)

func TestSetOrderAndResults(t *testing.T) {
	s := start(t)
	reply := expect.Value(s.gnmi.Set(t.Context(), &gnmi.SetRequest{
		Prefix:  &gnmi.Path{Target: "r1", Elem: path(tv).GetElem()},
		Update:  updates("config/scheme", `"first"`, "config/scheme", `"linkno"`),
		Replace: updates("config", `{"group":"232.9.9.9","scheme":"replaced"}`),
		Delete:  paths(""),
	}))(t)
	var results []string
	for _, r := range reply.GetResponse() {
		results = append(results, fmt.Sprint(r.GetOp(), len(r.GetPath().GetElem())))
	}
	expect.Equal(t, results, []string{"DELETE 0", "REPLACE 1", "UPDATE 2", "UPDATE 2"})
	expect.Equal(t, reply.GetPrefix().GetTarget(), "r1")
	expect.Equal(t, s.value(tv+"/config"), `{"name":"tv","group":"232.9.9.9","scheme":"linkno"}`)
	expect.Equal(t, s.snapshot().config.Trees[1].Scheme, "linkno")
}

func TestSetThatChangesNothing(t *testing.T) {
	s := start(t)
	expect.NoError(t, s.set(&gnmi.SetRequest{}))
	s.delete("/mrh/trees/tree[name=none]", tv+"/config/source", "/mrh/nift", "/mrh/nift/entry[index=4]/config/link")
	expect.NoError(t, s.set(&gnmi.SetRequest{Replace: updates("/", s.server.Config().String())}))
	expect.Equal(t, s.snapshot().commits, 1)
}

func TestSetEdits(t *testing.T) {
	const names = "/mrh/trees/tree/name"
	entry := `{"name":"new","config":{"group":"232.0.0.9"}}`
	for name, c := range map[string]struct {
		req  *gnmi.SetRequest
		path string
		want []string
	}{
		"replace drops what it omits": {&gnmi.SetRequest{Replace: updates(radio, `{"config":{"group":"ff3e::2"}}`)},
			radio + "/config", []string{`{"name":"radio","group":"ff3e::2","scheme":"flexbits"}`}},
		"update keeps what it omits": {&gnmi.SetRequest{Update: updates(radio, `{"config":{"group":"ff3e::2"}}`)},
			radio + "/config", []string{`{"name":"radio","group":"ff3e::2","scheme":"rbs","egresses":["C"]}`}},
		"a leaf makes its entry": {&gnmi.SetRequest{Update: updates("/mrh/trees/tree[name=a/b c]/config/group", `"232.0.0.9"`)},
			"/mrh/trees/tree/config/name", []string{`"a/b c"`, `"radio"`, `"tv"`}},
		"update of a list adds":       {&gnmi.SetRequest{Update: updates("/mrh/trees/tree", "["+entry+"]")}, names, []string{`"new"`, `"radio"`, `"tv"`}},
		"replace of a list":           {&gnmi.SetRequest{Replace: updates("/mrh/trees/tree", `{"mrh:tree":[`+entry+"]}")}, names, []string{`"new"`}},
		"replace of a container":      {&gnmi.SetRequest{Replace: updates("/mrh/trees", `{}`)}, names, nil},
		"a value wrapped in its name": {&gnmi.SetRequest{Replace: updates("/mrh", `{"mrh:mrh":{"trees":{"tree":[`+entry+"]}}}")}, names, []string{`"new"`}},
		"a leaf-list is one value":    {&gnmi.SetRequest{Update: updates(tv+"/config/egresses", `["C","A"]`)}, tv + "/config/egresses", []string{`["C","A"]`}},
		"an empty leaf-list":          {&gnmi.SetRequest{Update: updates(tv+"/config", `{"egresses":[]}`)}, tv + "/config/egresses", nil},
		"delete of wild keys":         {&gnmi.SetRequest{Delete: paths("/mrh/trees/tree[name=*]")}, names, nil},
		"delete of omitted keys":      {&gnmi.SetRequest{Delete: paths("/mrh/trees/tree/config/egresses")}, "/.../egresses", nil},
		"delete of wild names":        {&gnmi.SetRequest{Delete: paths("/.../tree/*/scheme")}, "/.../tree/config/scheme", []string{`"flexbits"`, `"flexbits"`}},
		"a reference and its target": {&gnmi.SetRequest{Delete: paths("/mrh/domain/nodes/node[name=B]"), Update: updates(tv+"/config/egresses", `"C"`)},
			"/mrh/domain/nodes/node/name", []string{`"A"`, `"C"`}},
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t)
			expect.NoError(t, s.set(c.req))
			got, err := s.get(&gnmi.GetRequest{Path: paths(c.path)})
			if c.want == nil {
				refused(t, err, codes.NotFound)
			}
			for i, line := range got {
				got[i] = line[strings.LastIndex(line, "=")+1:]
			}
			expect.Equal(t, got, c.want)
		})
	}
}

func TestSetCoercesBySchema(t *testing.T) {
	s := start(t)
	const index, flag = "/mrh/node/config/index", "/mrh/node/config/nift-from-routes"
	text := func(v string) *gnmi.TypedValue {
		return &gnmi.TypedValue{Value: &gnmi.TypedValue_StringVal{StringVal: v}}
	}
	list := &gnmi.ScalarArray{Element: []*gnmi.TypedValue{text("C"), text("A")}}
	for _, c := range []struct {
		path  string
		value *gnmi.TypedValue
		want  string
	}{
		{nodeName, jsonVal("5"), `"5"`},
		{nodeName, jsonVal("true"), `"true"`},
		{nodeName, jsonVal(`"a\n\"\u00e9"`), `"a\u000a\"é"`},
		{nodeName, &gnmi.TypedValue{Value: &gnmi.TypedValue_AsciiVal{AsciiVal: "x"}}, `"x"`},
		{index, jsonVal(`"5"`), "5"},
		{index, text("6"), "6"},
		{index, &gnmi.TypedValue{Value: &gnmi.TypedValue_IntVal{IntVal: 7}}, "7"},
		{index, &gnmi.TypedValue{Value: &gnmi.TypedValue_UintVal{UintVal: 8}}, "8"},
		{index, &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: []byte(" 9\n")}}, "9"},
		{flag, &gnmi.TypedValue{Value: &gnmi.TypedValue_BoolVal{BoolVal: true}}, "true"},
		{flag, jsonVal(`"false"`), "false"},
		{tv + "/config/egresses", &gnmi.TypedValue{Value: &gnmi.TypedValue_LeaflistVal{LeaflistVal: list}}, `["C","A"]`},
		{tv + "/config/egresses", text("B"), `["B"]`},
		{tv + "/config/egresses", &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonVal{JsonVal: []byte(`"\"C\", \"A\""`)}}, `["C","A"]`},
	} {
		expect.NoError(t, s.set(&gnmi.SetRequest{Update: []*gnmi.Update{{Path: path(c.path), Val: c.value}}}))
		expect.Equal(t, s.value(c.path), c.want)
	}
	for _, value := range []*gnmi.TypedValue{
		nil,
		{Value: &gnmi.TypedValue_DoubleVal{DoubleVal: 1.5}},
		{Value: &gnmi.TypedValue_IntVal{IntVal: -1}},
		{Value: &gnmi.TypedValue_LeaflistVal{LeaflistVal: list}},
	} {
		refused(t, s.set(&gnmi.SetRequest{Update: []*gnmi.Update{{Path: path(index), Val: value}}}), codes.InvalidArgument, index)
	}
}

func TestSetRefusesOtherEncodings(t *testing.T) {
	s := start(t)
	for _, update := range []*gnmi.Update{
		{Path: path(nodeName), Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_BytesVal{BytesVal: []byte("B")}}},
		{Path: path(tv), Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_ProtoBytes{}}},
		{Path: path(tv), Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_AnyVal{AnyVal: &anypb.Any{}}}},
		{Path: path("/"), Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_AsciiVal{AsciiVal: "hostname B"}}},
		{Path: path(nodeName), Value: &gnmi.Value{Value: []byte(`"B"`)}}, //nolint:staticcheck // Old clients still send it.
	} {
		refused(t, s.set(&gnmi.SetRequest{Update: []*gnmi.Update{update}}), codes.Unimplemented, "is not supported")
		refused(t, s.set(&gnmi.SetRequest{Replace: []*gnmi.Update{update}}), codes.Unimplemented, "is not supported")
	}
}

func TestSetRefusesBadValues(t *testing.T) {
	s := start(t)
	before := s.server.Config()
	schemes := make([]string, 65)
	for i := range schemes {
		schemes[i] = toJSON(map[string]string{"name": fmt.Sprint("s", i)})
	}
	for _, c := range []struct{ path, value, cause string }{
		{"/mrh/node/config/index", "1.5", "not a whole number"},
		{"/mrh/node/config/index", "32768", "outside the range 1..32767"},
		{"/mrh/node/config/index", "99999999999999999999999", "outside the range"},
		{"/mrh/node/config/index", "[1]", "needs a value"},
		{"/mrh/node/config/nift-from-routes", "1", "neither true nor false"},
		{nodeName, `""`, "length"},
		{nodeName, `"a\u0000"`, "character"},
		{nodeName, "null", "null"},
		{nodeName, "A", "bad JSON"},
		{"/mrh/node", "null", "null"},
		{"/mrh/node", "5", "needs an object"},
		{"/mrh/node/config", `{"title":"A"}`, `"title" is not in the model`},
		{"/mrh/node/config", `{"name":"A","mrh:name":"B"}`, "twice"},
		{"/mrh/node/state/name", `"A"`, "read-only"},
		{"/mrh/node", `{"state":{"name":"A"}}`, "read-only"},
		{link2 + "/config/type", `"fibre"`, "not one of p2p, egress, split, local"},
		{link2 + "/config/interface", `"eth9"`, `"eth9" is not in /mrh/interfaces`},
		{tv + "/config/scheme", `"../x"`, "pattern"},
		{tv + "/config/egresses", `["B","B"]`, "twice"},
		{tv + "/config/egresses", `["Z"]`, `"Z" is not in /mrh/domain`},
		{tv + "/config/group", `"10.0.0.1"`, "not a multicast address"},
		{tv + "/config/name", `"other"`, "differs from the entry's key"},
		{tv, `{"name":"other"}`, "differs from the entry's key"},
		{tv, `{}`, "use a delete"},
		{tv + "/config", `{}`, "group: is mandatory"},
		{"/mrh/trees/tree", `{"name":"x"}`, "array"},
		{"/mrh/trees/tree", `[{"config":{"group":"232.0.0.1"}}]`, "needs the key name"},
		{"/mrh/trees/tree", `[{"name":"x"},{"name":"x"}]`, "twice"},
		{"/mrh/trees/tree", `[{"name":"*"}]`, "wildcard"},
		{"/mrh/trees/tree[name=*]/config/scheme", `"rbs"`, "must be given"},
		{"/mrh/*/config/name", `"A"`, "wildcard"},
		{"/mrh/schemes/scheme", "[" + strings.Join(schemes, ",") + "]", "limit of 64"},
	} {
		// The valid delete beside each must not take effect.
		err := s.set(&gnmi.SetRequest{Delete: paths(radio), Replace: updates(c.path, c.value)})
		refused(t, err, codes.InvalidArgument, c.path, c.cause)
	}
	expect.Equal(t, s.server.Config() == before && s.snapshot().commits == 1, true)
}

func TestSetRefusesBadRequests(t *testing.T) {
	s := start(t)
	before := s.server.Config()
	var schemes []string
	for i := range 65 {
		schemes = append(schemes, fmt.Sprintf("/mrh/schemes/scheme[name=s%d]", i), "{}")
	}
	for _, c := range []struct {
		req  *gnmi.SetRequest
		code codes.Code
		word string
	}{
		{&gnmi.SetRequest{Update: updates("/mrh/nothing", "1")}, codes.NotFound, "/mrh/nothing"},
		{&gnmi.SetRequest{Delete: paths("/mrh/nothing")}, codes.NotFound, "/mrh/nothing"},
		{&gnmi.SetRequest{Delete: paths(tv + "/state")}, codes.InvalidArgument, tv + "/state: is state"},
		{&gnmi.SetRequest{Delete: paths(tv + "/name")}, codes.InvalidArgument, "is a key"},
		{&gnmi.SetRequest{Delete: paths(tv + "/config/group")}, codes.InvalidArgument, "mandatory"},
		{&gnmi.SetRequest{Delete: paths("/mrh/domain/nodes/node[name=B]")}, codes.InvalidArgument, tv + `/config/egresses: "B"`},
		{&gnmi.SetRequest{Delete: paths("/mrh/interfaces")}, codes.InvalidArgument, link2},
		{&gnmi.SetRequest{Delete: []*gnmi.Path{{Element: []string{"mrh", "trees"}}}}, codes.InvalidArgument, "deprecated"},
		{&gnmi.SetRequest{Update: updates(schemes...)}, codes.InvalidArgument, "limit of 64"},
		{&gnmi.SetRequest{UnionReplace: updates("/", "{}")}, codes.Unimplemented, "union_replace"},
		{&gnmi.SetRequest{Extension: depth(1)}, codes.Unimplemented, "depth"},
		{&gnmi.SetRequest{Delete: slices.Repeat(paths("/"), gnmiserver.MaxOperations+1)}, codes.ResourceExhausted, "limit"},
		{&gnmi.SetRequest{Update: updates("/", strings.Repeat(" ", gnmiserver.MaxRequestSize))}, codes.ResourceExhausted, "larger"},
	} {
		refused(t, s.set(c.req), c.code, c.word)
	}
	expect.Equal(t, s.server.Config() == before, true)
}

func TestBackendErrorsKeepTheStoredConfig(t *testing.T) {
	cause := errors.New("the cause")
	for code, fail := range map[codes.Code]func(*deviceState){
		codes.InvalidArgument: func(d *deviceState) { d.prepareErr = cause },
		codes.Unavailable:     func(d *deviceState) { d.prepareErr = fmt.Errorf("plugin: %w", gnmiserver.Unavailable(cause)) },
		codes.Internal:        func(d *deviceState) { d.commitErr = cause },
	} {
		dir := t.TempDir()
		s := startWith(t, setup{stateDir: dir})
		s.update(nodeName, `"kept"`)
		s.change(fail)
		refused(t, s.set(&gnmi.SetRequest{Update: updates(nodeName, `"lost"`)}), code, "the cause")
		expect.Equal(t, s.value(nodeName), `"kept"`)
		s.stop()
		expect.Equal(t, startWith(t, setup{stateDir: dir}).value(nodeName), `"kept"`)
	}
}

func TestOnlyWithDiscoveryMayATreeNameANodeOutsideTheDomain(t *testing.T) {
	const discovery = "/mrh/node/discovery/config/enabled"
	s := start(t)
	s.update(discovery, "true", tv+"/config/egresses", `["Z"]`)
	refused(t, s.set(&gnmi.SetRequest{Delete: paths(discovery)}), codes.InvalidArgument, `"Z" is not in /mrh/domain/nodes/node/config/name`)
}
