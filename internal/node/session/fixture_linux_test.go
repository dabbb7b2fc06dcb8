package session

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"go.uber.org/goleak"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
)

const (
	keyA, keyB = "the first key of the tests", "the second key of the tests"
	childEnv   = "MRH_SESSION_TEST_CHILD"
)

// A child is a Manager in a process of its own, which a test can kill or stop.
type child struct {
	Settings Settings
	KeepFor  time.Duration
}

func TestMain(m *testing.M) {
	var c child
	if json.Unmarshal([]byte(os.Getenv(childEnv)), &c) == nil {
		manager, _ := New(Options{KeepFor: c.KeepFor, Open: new(node).open})
		manager.Configure(c.Settings)
		time.Sleep(time.Hour)
	}
	if slices.ContainsFunc(os.Args, func(a string) bool { return strings.HasPrefix(a, "-test.fuzz") }) {
		os.Exit(m.Run()) // the fuzzer leaves a goroutine
	}
	goleak.VerifyTestMain(m)
}

// A node is a namespace, with its address on lo, and a Manager once it is started.
type node struct {
	*Manager
	tb       testing.TB
	ns       netns.Namespace
	settings Settings
	keyFile  string
	keepFor  time.Duration

	left    atomic.Int64 // how often a session has left Up
	streams sync.Map     // the *stream of each Neighbor
	opened  atomic.Int64
	stall   sync.RWMutex // Receive waits while it is locked
}

func parallel(t *testing.T) {
	testenv.Root(t)
	t.Parallel()
}

func newNode(tb testing.TB, id int, keys ...string) *node {
	set := new(netns.Set)
	tb.Cleanup(set.Close)
	n := &node{tb: tb, ns: expect.Value(set.New())(tb)}
	n.settings = Settings{Address: netip.MustParseAddr(fmt.Sprint("fd00::", id)), Name: fmt.Sprint("r", id)}
	expect.NoError(tb, n.ns.Up("lo", netip.PrefixFrom(n.settings.Address, 128)))
	if len(keys) > 0 {
		n.keyFile = filepath.Join(tb.TempDir(), "key")
		n.writeKeys(keys...)
	}
	return n
}

func (n *node) writeKeys(keys ...string) {
	expect.NoError(n.tb, os.WriteFile(n.keyFile, []byte(strings.Join(keys, "\n")), 0o600))
}

func (n *node) reload(keys ...string) {
	n.writeKeys(keys...)
	expect.NoError(n.tb, n.Reload())
}

func start(nodes ...*node) {
	for _, n := range nodes {
		var m *Manager
		previous := new(Reports)
		m = expect.Value(New(Options{KeyFile: n.keyFile, KeepFor: n.keepFor, Open: n.open, Changed: func() {
			for neighbor, r := range previous.Sessions {
				if r.Status == Up && m.Reports().Sessions[neighbor].Status != Up {
					n.left.Add(1)
				}
			}
			previous = m.Reports()
		}}))(n.tb)
		n.Manager, m.inNamespace = m, n.ns.Do
		n.tb.Cleanup(func() { m.Close(false) })
		m.Configure(n.settings)
	}
}

func (n *node) startChild() *netns.Process {
	cmd := exec.Command(expect.Value(os.Executable())(n.tb))
	cmd.Env = append(os.Environ(), childEnv+"="+string(expect.Value(json.Marshal(child{n.settings, n.keepFor}))(n.tb)))
	p := expect.Value(n.ns.Start(cmd))(n.tb)
	n.tb.Cleanup(p.Kill)
	return p
}

// A port is a node's end of a cable.
type port struct {
	netns.End
	index     int
	linkLocal netip.Addr
}

var ports atomic.Int32

// cable joins two nodes by a new core device at each.
func cable(a, b *node) (near, far port) {
	for p, n := range map[*port]*node{&near: a, &far: b} {
		id := ports.Add(1)
		*p = port{End: netns.End{Namespace: n.ns, Device: fmt.Sprint("eth", id)}, linkLocal: netip.MustParseAddr(fmt.Sprintf("fe80::%x", id))}
	}
	expect.NoError(a.tb, netns.Connect(near.End, far.End, 1500))
	for p, n := range map[*port]*node{&near: a, &far: b} {
		expect.NoError(a.tb, n.ns.Up(p.Device, netip.PrefixFrom(p.linkLocal, 64)))
		expect.NoError(a.tb, n.ns.Device(p.Device, func(l netlink.Link) error { p.index = l.Attrs().Index; return nil }))
		n.settings.Devices = append(n.settings.Devices, Device{Index: p.index, HasLinkLocal: true})
	}
	return near, far
}

func (n *node) want(ifindex int, other *node) Neighbor {
	neighbor := Neighbor{ifindex, other.settings.Address}
	n.settings.Neighbors = append(n.settings.Neighbors, neighbor)
	return neighbor
}

func (n *node) routeTo(other *node, near, far port) {
	expect.NoError(n.tb, n.ns.Route(near.Device, netns.Route{To: netip.PrefixFrom(other.settings.Address, 128), Via: far.linkLocal}))
}

// A pair is two nodes that list each other. ab is b as a's neighbor.
type pair struct {
	a, b   *node
	pa, pb port
	ab, ba Neighbor
}

func newPair(tb testing.TB, keysA, keysB []string) pair {
	p := pair{a: newNode(tb, 1, keysA...), b: newNode(tb, 2, keysB...)}
	p.pa, p.pb = cable(p.a, p.b)
	p.ab, p.ba = p.a.want(p.pa.index, p.b), p.b.want(p.pb.index, p.a)
	return p
}

// newRoutedPair has a plain router between the nodes.
func newRoutedPair(tb testing.TB, keysA, keysB []string) pair {
	p, router := pair{a: newNode(tb, 1, keysA...), b: newNode(tb, 2, keysB...)}, newNode(tb, 9)
	expect.NoError(tb, router.ns.Sysctl("ipv6/conf/all/forwarding", "1"))
	var ra, rb port
	p.pa, ra = cable(p.a, router)
	p.pb, rb = cable(p.b, router)
	p.a.routeTo(p.b, p.pa, ra)
	p.b.routeTo(p.a, p.pb, rb)
	router.routeTo(p.a, ra, p.pa)
	router.routeTo(p.b, rb, p.pb)
	p.ab, p.ba = p.a.want(p.pa.index, p.b), p.b.want(0, p.a)
	return p
}

func (p pair) await(s Status) {
	p.a.tb.Helper()
	p.a.await(p.ab, s)
	p.b.await(p.ba, s)
}

// talk sends messages each way, and waits until they have come.
func (p pair) talk(count, size int) {
	p.a.tb.Helper()
	p.await(Up)
	sa, sb := p.a.stream(p.ab), p.b.stream(p.ba)
	atB, atA := sa.send(count, size), sb.send(count, size)
	expect.Eventually(p.a.tb, "all messages have come", func() bool { return sb.received.Load() == atB && sa.received.Load() == atA })
}

func (n *node) report(neighbor Neighbor) Report { return n.Reports().Sessions[neighbor] }

func (n *node) await(neighbor Neighbor, s Status) {
	n.tb.Helper()
	expect.Eventually(n.tb, fmt.Sprint(n.settings.Name, " has ", neighbor, " in status ", s), func() bool { return n.report(neighbor).Status == s })
}

func (n *node) awaitProblem(neighbor Neighbor, problem string) {
	n.tb.Helper()
	expect.Eventually(n.tb, fmt.Sprint(n.settings.Name, " reports: ", problem), func() bool { return strings.Contains(n.report(neighbor).Problem, problem) })
}

func (n *node) awaitStranger(s Stranger) {
	n.tb.Helper()
	expect.Eventually(n.tb, fmt.Sprint(n.settings.Name, " has heard ", s), func() bool { return slices.Contains(n.Reports().Strangers, s) })
}

// A stream sends numbered messages, and fails on one that is out of order.
type stream struct {
	node                         *node
	wake                         func()
	size, wanted, sent, received atomic.Int64
	closed                       atomic.Bool
}

func (n *node) open(neighbor Neighbor, wake func()) Stream {
	s := &stream{node: n, wake: wake}
	if old, ok := n.streams.Swap(neighbor, s); ok && n.tb != nil && !old.(*stream).closed.Load() {
		n.tb.Error("two Streams of one neighbor are open")
	}
	n.opened.Add(1)
	return s
}

func (n *node) stream(neighbor Neighbor) (s *stream) {
	n.tb.Helper()
	expect.Eventually(n.tb, "a Stream is open", func() bool {
		latest, _ := n.streams.Load(neighbor)
		s, _ = latest.(*stream)
		return s != nil && !s.closed.Load()
	})
	return s
}

func (s *stream) send(count, size int) (total int64) {
	defer s.wake()
	s.size.Store(int64(size))
	return s.wanted.Add(int64(count))
}

func (s *stream) Next() []byte {
	if s.sent.Load() == s.wanted.Load() {
		return nil
	}
	message := make([]byte, s.size.Load())
	binary.BigEndian.PutUint32(message, uint32(s.sent.Add(1)))
	return message
}

func (s *stream) Receive(message []byte) error {
	s.node.stall.RLock()
	defer s.node.stall.RUnlock()
	if s.closed.Load() || binary.BigEndian.Uint32(message) != uint32(s.received.Add(1)) {
		return errors.New("a message is out of order")
	}
	return nil
}

func (s *stream) Close() { s.closed.Store(true) }
