package server_test

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"
	"go.uber.org/goleak"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/store"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreCurrent())
}

const baseConfig = `
node: {config: {name: A, index: 1, address: "2001:db8::1"}}
interfaces: {interface: [{name: eth0, config: {role: core}}]}
links:
  link:
    - {number: 2, config: {interface: eth0, neighbor-address: "2001:db8::2"}}
    - {number: 10, config: {type: local}}
domain:
  nodes:
    node:
      - {name: A, config: {index: 1}}
      - {name: B, config: {index: 2}}
      - {name: C, config: {index: 3}}
trees:
  tree:
    - {name: radio, config: {group: "ff3e::1", scheme: rbs, egresses: [C]}}
    - {name: tv, config: {group: 232.1.1.1, egresses: [B, C]}}
`

const (
	tv       = "/mrh/trees/tree[name=tv]"
	radio    = "/mrh/trees/tree[name=radio]"
	link2    = "/mrh/links/link[number=2]"
	nodeName = "/mrh/node/config/name"
)

// A device is a small backend with real decoding and some state.
type device struct {
	decoder yangconv.Decoder

	mu  sync.Mutex
	now deviceState
}

type deviceState struct {
	config                          *config.Config
	prepareErr, commitErr, stateErr error
	onStart                         func()
	linkDown, linksUncounted        bool
	packets                         uint64
	routes                          []uint16
	commits, aborts                 int
	stateCalls, treesRendered       int
}

func (d *device) change(f func(*deviceState)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f(&d.now)
}

func (d *device) snapshot() (now deviceState) {
	d.change(func(s *deviceState) { now = *s })
	return now
}

func (d *device) Start(context.Context, *datatree.Node) (func(), error) {
	if wait := d.snapshot().onStart; wait != nil {
		wait()
	}
	return func() {}, nil
}

func (d *device) Prepare(_ context.Context, root *datatree.Node) (gnmiserver.Change, error) {
	if err := d.snapshot().prepareErr; err != nil {
		return nil, err
	}
	c, err := d.decoder.Decode(root)
	return prepared{d, c}, err
}

func (*device) RecordsChanged() {}

type prepared struct {
	*device
	config *config.Config
}

func (p prepared) Commit() (err error) {
	p.change(func(s *deviceState) {
		if err = s.commitErr; err == nil {
			s.config = p.config
			s.commits++
			p.decoder.Accept()
		}
	})
	return err
}

func (p prepared) Abort() { p.change(func(s *deviceState) { s.aborts++ }) }

func (d *device) State(_ context.Context, selected datatree.Selection) (ygot.GoStruct, error) {
	now, root := d.snapshot(), &gen.Root{}
	mrh := root.GetOrCreateMrh()
	node := mrh.GetOrCreateNode().GetOrCreateState()
	node.Version, node.GetOrCreateCounters().KernelPackets = new("test"), &now.packets
	mrh.GetOrCreateSchemes().GetOrCreateScheme("flexbits").GetOrCreateState().Status = gen.Mrh_Mrh_Schemes_Scheme_State_Status_running
	for _, l := range now.config.Links {
		state := mrh.GetOrCreateLinks().GetOrCreateLink(uint16(l.Number)).GetOrCreateState()
		state.OperStatus, state.GetOrCreateCounters().Packets = gen.Mrh_OperStatus_up, &now.packets
		if now.linksUncounted {
			state.Counters = nil
		}
		if now.linkDown {
			state.OperStatus = gen.Mrh_OperStatus_down
		}
	}
	for _, index := range now.routes {
		mrh.GetOrCreateNift().GetOrCreateEntry(index).GetOrCreateState().Origin = gen.Mrh_Mrh_Nift_Entry_State_Origin_route
	}
	trees := selected.Child("mrh", "trees", "tree")
	for _, t := range candidates(now.config.Trees, trees) {
		if trees.Entry(t.Name).Wants("state") {
			state := mrh.GetOrCreateTrees().GetOrCreateTree(t.Name).GetOrCreateState()
			state.Status, state.GetOrCreateCounters().Packets = gen.Mrh_Mrh_Trees_Tree_State_Status_active, &now.packets
		}
	}
	d.change(func(s *deviceState) {
		s.stateCalls++
		s.treesRendered += len(mrh.GetOrCreateTrees().Tree)
	})
	return root, now.stateErr
}

// candidates finds the trees that are asked for by name without looking at the others.
func candidates(trees []*config.Tree, selected datatree.Selection) (found []*config.Tree) {
	names, all := selected.Keys()
	if all {
		return trees
	}
	for _, name := range names {
		if i, ok := slices.BinarySearchFunc(trees, name, func(t *config.Tree, name string) int { return strings.Compare(t.Name, name) }); ok {
			found = append(found, trees[i])
		}
	}
	return found
}

// A target is a running server, with a client on its unix socket.
type target struct {
	testing.TB
	*device
	server    *gnmiserver.Server
	client    *gnmiclient.Client
	gnmi      gnmi.GNMIClient
	addresses []string
	log       *os.File
	stop      func()
}

type setup struct {
	stateDir string           // none if empty
	store    gnmiserver.Store // in place of a directory
	tcp      bool
	security auth.Options
	register func(*gnmiserver.Server)
}

func start(tb testing.TB) *target { return startWith(tb, setup{}) }

func startWith(tb testing.TB, s setup) *target {
	tb.Helper()
	t := &target{TB: tb, device: &device{}, log: expect.Value(os.CreateTemp(tb.TempDir(), "log"))(tb)}
	tb.Cleanup(func() { t.log.Close() })
	options := gnmiserver.Options{Schema: yangconv.Schema(), Backend: t.device, Store: s.store, Logger: hclog.New(&hclog.LoggerOptions{Output: t.log})}
	first := expect.Value(yangconv.Parse([]byte(baseConfig)))(tb)
	var stored *store.Store
	if s.stateDir != "" {
		stored = expect.Value(store.Open(s.stateDir, yangconv.Schema()))(tb)
		options.Store, s.security.StateDir = stored, s.stateDir
		if config, found := stored.Config(); found {
			first = config
		}
	}
	addresses := []string{"unix://" + socketPath(tb)}
	if s.tcp {
		addresses = append(addresses, "127.0.0.1:0")
	}
	listeners := expect.Value(gnmiserver.Listen(addresses, s.security))(tb)
	t.server, t.addresses = gnmiserver.New(options), listeners.Addresses()
	if s.register != nil {
		s.register(t.server)
	}
	expect.NoError(tb, t.server.Load(tb.Context(), first))

	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- t.server.Serve(ctx, listeners) }()
	t.stop = sync.OnceFunc(func() {
		cancel()
		expect.NoError(tb, <-served)
		if stored != nil {
			expect.NoError(tb, stored.Close())
		}
	})
	tb.Cleanup(t.stop)
	t.client = dial(tb, t.addresses[0], gnmiclient.Options{})
	t.gnmi = gnmi.NewGNMIClient(t.client.Conn())
	return t
}

// socketPath avoids t.TempDir, whose path can be too long for a unix socket.
func socketPath(tb testing.TB) string {
	dir := expect.Value(os.MkdirTemp("", "gnmi"))(tb)
	tb.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "s")
}

func dial(tb testing.TB, address string, o gnmiclient.Options) *gnmiclient.Client {
	c := expect.Value(gnmiclient.Dial(address, o))(tb)
	tb.Cleanup(func() { c.Close() })
	return c
}

func (t *target) logged() string { return string(expect.Value(os.ReadFile(t.log.Name()))(t)) }

func refused(tb testing.TB, err error, code codes.Code, words ...string) {
	tb.Helper()
	if status.Code(err) != code || slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(fmt.Sprint(err), w) }) {
		tb.Errorf("got %v (%s), want %s with %q", err, status.Code(err), code, words)
	}
}

func path(text string) *gnmi.Path {
	p, err := datatree.ParsePath(text)
	if err != nil {
		panic(err)
	}
	return p
}

func paths(texts ...string) (out []*gnmi.Path) {
	for _, text := range texts {
		out = append(out, path(text))
	}
	return out
}

func toJSON[T any](v T) string {
	text, err := json.Marshal(v)
	if err != nil {
		panic(err)
	}
	return string(text)
}

func jsonVal(text string) *gnmi.TypedValue {
	return &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonVal{JsonVal: []byte(text)}}
}

// updates takes paths and JSON values in turn.
func updates(pairs ...string) (out []*gnmi.Update) {
	for pair := range slices.Chunk(pairs, 2) {
		out = append(out, &gnmi.Update{Path: path(pair[0]), Val: jsonVal(pair[1])})
	}
	return out
}

// lines writes a notification as "-path" for each delete and "path=value" for each update.
func lines(n *gnmi.Notification) (out []string) {
	text := func(p *gnmi.Path) string {
		s, err := ygot.PathToString(p)
		if err != nil {
			panic(err)
		}
		return s
	}
	for _, p := range n.GetDelete() {
		out = append(out, "-"+text(p))
	}
	for _, u := range n.GetUpdate() {
		out = append(out, text(u.GetPath())+"="+string(u.GetVal().GetJsonVal())+string(u.GetVal().GetJsonIetfVal()))
	}
	return out
}

func (t *target) set(req *gnmi.SetRequest) error {
	_, err := t.gnmi.Set(t.Context(), req)
	return err
}

func (t *target) update(pairs ...string) {
	t.Helper()
	expect.NoError(t, t.set(&gnmi.SetRequest{Update: updates(pairs...)}))
}

func (t *target) delete(texts ...string) {
	t.Helper()
	expect.NoError(t, t.set(&gnmi.SetRequest{Delete: paths(texts...)}))
}

func (t *target) get(req *gnmi.GetRequest) (out []string, err error) {
	reply, err := t.gnmi.Get(t.Context(), req)
	for _, n := range reply.GetNotification() {
		out = append(out, lines(n)...)
	}
	return out, err
}

// value returns the JSON at a path, or "absent".
func (t *target) value(text string) string {
	t.Helper()
	reply, err := t.gnmi.Get(t.Context(), &gnmi.GetRequest{Path: paths(text)})
	if status.Code(err) == codes.NotFound {
		return "absent"
	}
	expect.NoError(t, err)
	return string(reply.GetNotification()[0].GetUpdate()[0].GetVal().GetJsonVal())
}

// manyTrees returns the entries of n trees, as JSON.
func manyTrees(n int, egresses string) []string {
	trees := make([]string, n)
	for i := range trees {
		trees[i] = toJSON(map[string]any{
			"name":   fmt.Sprint("tree-", i),
			"config": map[string]any{"group": fmt.Sprintf("232.2.%d.%d", i>>8, i&255), "egresses": json.RawMessage(egresses)},
		})
	}
	return trees
}

func (t *target) loadTrees(trees []string) {
	t.Helper()
	t.update("/mrh/trees/tree", "["+strings.Join(trees, ",")+"]")
}
