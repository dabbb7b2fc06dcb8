package session

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/ipv6"
	"google.golang.org/protobuf/proto"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/node/session/sessionv1"
)

var onlyA, onlyB = []string{keyA}, []string{keyB}

func TestNeighborsWithoutRoutes(t *testing.T) {
	parallel(t)
	for _, keys := range [][]string{nil, onlyA} {
		p := newPair(t, keys, keys)
		start(p.a, p.b)
		p.talk(2000, 4)
		p.talk(3, MaxMessage)
		expect.Equal(t, p.a.report(p.ab) == Report{Up, keys != nil, false, "", "r2", p.pb.index, p.pb.linkLocal}, true)
		expect.Equal(t, p.b.report(p.ba) == Report{Up, keys != nil, false, "", "r1", p.pa.index, p.pa.linkLocal}, true)
		before := p.a.Reports()
		p.a.Configure(p.a.settings)
		p.talk(1, 4)
		expect.Equal(t, p.a.Reports() == before, true)

		p.b.settings.Name = "new\nname"
		p.b.Configure(p.b.settings)
		expect.Eventually(t, "the name has changed", func() bool { return p.a.report(p.ab).Name == "new?name" })
		expect.Equal(t, p.a.opened.Load(), 1)
	}
}

func TestDevicesWithoutLinkLocalAddresses(t *testing.T) {
	parallel(t)
	p := newPair(t, nil, nil)
	for n, at := range map[*node]port{p.a: p.pa, p.b: p.pb} {
		n.settings.Devices[0].HasLinkLocal = false
		expect.NoError(t, n.ns.Device(at.Device, func(l netlink.Link) error {
			return netlink.AddrDel(l, &netlink.Addr{IPNet: &net.IPNet{IP: at.linkLocal.AsSlice(), Mask: net.CIDRMask(64, 128)}})
		}))
		expect.NoError(t, n.ns.Up(at.Device, netip.PrefixFrom(n.settings.Address, 64)))
	}
	start(p.a, p.b)
	p.talk(1, 4)
}

func TestThroughAPlainRouter(t *testing.T) {
	parallel(t)
	for _, swap := range []bool{false, true} {
		p := newRoutedPair(t, nil, nil)
		if swap {
			p.a.settings.Neighbors, p.b.settings.Neighbors = nil, nil
			p.ab, p.ba = p.a.want(0, p.b), p.b.want(p.pb.index, p.a)
		}
		start(p.a, p.b)
		p.talk(10, 5000)
		expect.Equal(t, p.a.report(p.ab).LinkLocal.IsValid(), false)
	}
}

func TestParallelLinksFailAndReturnSeparately(t *testing.T) {
	parallel(t)
	p := newPair(t, onlyA, onlyA)
	q := p
	q.pa, q.pb = cable(p.a, p.b)
	q.ab, q.ba = p.a.want(q.pa.index, p.b), p.b.want(q.pb.index, p.a)
	p.a.keepFor, p.b.keepFor = time.Hour, time.Hour
	start(p.a, p.b)
	q.talk(1, 4)
	expect.Equal(t, p.a.report(q.ab).RemoteIfindex, q.pb.index)
	for _, n := range []*node{p.a, p.b} {
		without := n.settings
		without.Devices = without.Devices[:1]
		n.Configure(without)
		q.await(Down)
		p.talk(1, 4)
		n.Configure(n.settings)
		q.await(Up)
	}
	expect.Equal(t, p.a.left.Load(), 2)
}

func TestTwoNodesInOneNamespace(t *testing.T) {
	parallel(t)
	a := newNode(t, 1)
	b := &node{tb: t, ns: a.ns, settings: Settings{Address: netip.MustParseAddr("fd00::2")}}
	pa, pb := cable(a, b)
	p := pair{a, b, pa, pb, a.want(pa.index, b), b.want(pb.index, a)}
	start(a, b)
	p.talk(1, 4)
}

func TestDiscoveryOnASharedEthernet(t *testing.T) {
	parallel(t)
	hub := newNode(t, 9)
	bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0", Flags: net.FlagUp}}
	expect.NoError(t, hub.ns.Do(func() error { return netlink.LinkAdd(bridge) }))
	members := []*node{newNode(t, 1, keyA), newNode(t, 2, keyB, keyA), newNode(t, 3, keyA)}
	otherKey, noKey, clone := newNode(t, 4, "a key that no other node has"), newNode(t, 5), newNode(t, 3, keyA)
	for _, n := range append(members, otherKey, noKey, clone) {
		near, far := cable(n, hub)
		expect.NoError(t, hub.ns.Device(far.Device, func(l netlink.Link) error { return netlink.LinkSetMaster(l, bridge) }))
		n.settings.Discover = []int{near.index}
	}
	at := func(n, other *node) Neighbor { return Neighbor{n.settings.Discover[0], other.settings.Address} }
	start(append(members, otherKey, noKey)...)
	for _, n := range members {
		for _, other := range members {
			if other != n {
				n.await(at(n, other), Up)
			}
		}
		n.awaitStranger(Stranger{at(n, otherKey), "r4", "has another key"})
		n.awaitStranger(Stranger{at(n, noKey), "r5", "has no key"})
	}
	start(clone)
	members[2].awaitStranger(Stranger{at(members[2], clone), "r3", "has this node's address"})
	clone.awaitStranger(Stranger{at(clone, members[0]), "r1", ""})
	pair{a: members[0], b: members[2], ab: at(members[0], members[2]), ba: at(members[2], members[0])}.talk(100, 4)
	for _, n := range members {
		expect.Equal(t, [3]int{len(n.Reports().Sessions), int(n.opened.Load()), int(n.left.Load())}, [3]int{2, 2, 0})
	}
	expect.Equal(t, otherKey.opened.Load()+noKey.opened.Load()+clone.opened.Load(), 0)
}

func TestKeysThatDiffer(t *testing.T) {
	parallel(t)
	for _, c := range []struct {
		make         func(testing.TB, []string, []string) pair
		keysA, keysB []string
		atA, atB     string
	}{
		{newPair, onlyA, onlyB, "has another key", "has another key"},
		{newPair, onlyA, nil, "has no key", "has a key, and this node has none"},
		{newRoutedPair, onlyA, onlyB, "has another key", "has another key"},
		{newRoutedPair, onlyA, nil, "has no key", "if it has a key"},
	} {
		p := c.make(t, c.keysA, c.keysB)
		start(p.a, p.b)
		p.a.awaitProblem(p.ab, c.atA)
		p.b.awaitProblem(p.ba, c.atB)
		expect.Equal(t, p.a.opened.Load()+p.b.opened.Load(), 0)
	}
}

func TestKnowingAKeysIDIsNotEnough(t *testing.T) {
	right, wrong := expect.Value(deriveKey([]byte(keyA)))(t), expect.Value(deriveKey([]byte(keyB)))(t)
	forged := key{id: right.id, public: right.public, certificate: wrong.certificate}
	for _, sides := range [][2]func(net.Conn, *tls.Config) *tls.Conn{{tls.Client, tls.Server}, {tls.Server, tls.Client}} {
		l := expect.Value(net.Listen("tcp", "127.0.0.1:0"))(t)
		near, far := expect.Value(net.Dial("tcp", l.Addr().String()))(t), expect.Value(l.Accept())(t)
		go func() { _, _, _ = keyring{forged}.secure(far, sides[1]) }()
		_, _, err := keyring{right}.secure(near, sides[0])
		_, _, _ = l.Close(), near.Close(), far.Close()
		expect.Error(t, err, "has another key")
	}
}

func TestOnlyConfiguredNeighborsWithoutAKey(t *testing.T) {
	parallel(t)
	p := newPair(t, nil, nil)
	wanted := p.b.settings
	p.b.settings.Neighbors, p.b.settings.Discover = nil, []int{p.pb.index}
	start(p.a, p.b)
	p.a.awaitProblem(p.ab, "does not have this node as a neighbor")
	p.b.awaitStranger(Stranger{p.ba, "r1", ""})
	expect.Equal(t, p.b.opened.Load(), 0)
	p.b.Configure(wanted)
	p.await(Up)
	p.b.Configure(p.b.settings)
	p.a.await(p.ab, Down)
}

func (at port) dial(to netip.Addr) (c net.Conn, err error) {
	err = at.Namespace.Do(func() error {
		c, err = (&net.Dialer{Control: bindTo(at.index, netip.Addr{})}).Dial("tcp6", netip.AddrPortFrom(to, Port).String())
		return err
	})
	return c, err
}

func (at port) listen(tb testing.TB) (udp net.PacketConn) {
	expect.NoError(tb, at.Namespace.Do(func() (err error) {
		udp, err = (&net.ListenConfig{Control: bindTo(at.index, netip.Addr{})}).ListenPacket(context.Background(), "udp6", fmt.Sprint(":", Port))
		return err
	}))
	tb.Cleanup(func() { udp.Close() })
	return udp
}

func TestNothingOnOtherDevices(t *testing.T) {
	parallel(t)
	a, b := newNode(t, 1), newNode(t, 2)
	cable(a, newNode(t, 3))
	pa, pb := cable(a, b)
	a.settings.Devices = a.settings.Devices[:1]
	a.routeTo(b, pa, pb)
	b.routeTo(a, pb, pa)
	ab, ba := a.want(0, b), b.want(pb.index, a)
	start(a, b)
	a.awaitProblem(ab, "has no route through a core interface")
	_, err := pb.dial(pa.linkLocal)
	expect.Error(t, err, "connection refused")
	expect.Equal(t, len(a.Reports().Strangers)+len(b.Reports().Strangers), 0)
	expect.Equal(t, b.report(ba) == Report{}, true) // as for a neighbor of an earlier release
}

func TestABadDeviceHarmsNoOther(t *testing.T) {
	parallel(t)
	p := newPair(t, nil, nil)
	q := p
	q.pa, q.pb = cable(p.a, p.b)
	q.ab, q.ba = p.a.want(q.pa.index, p.b), p.b.want(q.pb.index, p.a)
	p.a.settings.Devices = append(p.a.settings.Devices, Device{Index: 9999})
	gone, squatter := p.a.want(9999, p.b), q.pa.listen(t)
	start(p.a, p.b)
	p.a.awaitProblem(q.ab, "address already in use")
	p.a.awaitProblem(gone, "no such device")
	p.talk(1, 4)
	squatter.Close()
	q.talk(1, 4)
}

func TestStrangersAreBounded(t *testing.T) {
	parallel(t)
	p := newPair(t, onlyA, onlyA)
	start(p.b)
	expect.Eventually(t, "it has started", func() bool { return len(p.b.Reports().Sessions) == 1 })
	udp := ipv6.NewPacketConn(p.pa.listen(t))
	send := func(id, hops int) Stranger {
		address := netip.MustParseAddr(fmt.Sprint("fd01::", id))
		datagram := expect.Value(proto.Marshal(&sessionv1.Hello{Address: address.AsSlice()}))(t)
		expect.Value(udp.WriteTo(datagram, &ipv6.ControlMessage{HopLimit: hops}, &net.UDPAddr{IP: p.pb.linkLocal.AsSlice(), Port: Port}))(t)
		return Stranger{Neighbor{p.pb.index, address}, "", "has no key"}
	}
	send(9999, hopLimit-1)
	p.b.awaitStranger(send(0, hopLimit))
	expect.Equal(t, len(p.b.Reports().Strangers), 1)
	for id := range maxSightings + 20 {
		if s := send(id, hopLimit); id%49 == 0 {
			p.b.awaitStranger(s)
		}
	}
	expect.Equal(t, len(p.b.Reports().Strangers), maxSightings)
	udp.Close()

	var closed atomic.Int32
	for range 40 {
		c := expect.Value(p.pa.dial(p.pb.linkLocal))(t)
		defer c.Close()
		go func() { _, _ = io.Copy(io.Discard, c); closed.Add(1) }()
	}
	expect.Eventually(t, "idle connections are closed", func() bool { return closed.Load() >= 40-maxPendingPerSource })
	start(p.a)
	p.talk(1, 4)
}

func TestRotationKeepsTheSessionUp(t *testing.T) {
	parallel(t)
	for _, lowerFirst := range []bool{true, false} {
		p := newPair(t, onlyA, onlyA)
		start(p.a, p.b)
		p.await(Up)
		first, second := p.a, p.b
		if !lowerFirst {
			first, second = second, first
		}
		replaced := func(n int64) {
			expect.Eventually(t, "the connection is replaced", func() bool { return p.a.opened.Load() == n && p.b.opened.Load() == n })
		}
		p.a.stream(p.ab).send(1<<30, 100)
		p.b.stream(p.ba).send(1<<30, 100)
		first.reload(keyA, keyB)
		second.reload(keyB, keyA)
		first.reload(keyB)
		replaced(2)
		second.reload(keyB)
		p.talk(100, 100)

		first.writeKeys("short")
		expect.Error(t, first.Reload(), "fewer than 16 bytes")
		first.reload(keyA) // with no key in common
		p.talk(100, 100)
		second.reload(keyA)
		replaced(3)
		p.talk(100, 100)
		expect.Equal(t, p.a.left.Load()+p.b.left.Load(), 0)

		first.do(func() { first.keyGrace = 50 * time.Millisecond })
		first.reload(keyB)
		p.await(Down)
		p.a.awaitProblem(p.ab, "has another key")
	}
}

func TestSilenceIsDownDespiteKeepFor(t *testing.T) {
	parallel(t)
	testenv.Long(t, "waits for silence")
	p := newPair(t, onlyA, onlyA)
	p.a.keepFor, p.b.keepFor = time.Hour, time.Hour
	start(p.a, p.b)
	p.await(Up)
	expect.NoError(t, p.pa.SetSilent(true))
	p.await(Down)
	expect.NoError(t, p.pa.SetSilent(false))
	p.await(Up)
}

func TestAKilledNeighbor(t *testing.T) {
	parallel(t)
	p := newPair(t, nil, nil)
	start(p.a)
	for _, c := range []struct {
		keepFor time.Duration
		want    Status
	}{{time.Hour, Restarting}, {0, Down}, {100 * time.Millisecond, Down}} {
		p.b.keepFor = c.keepFor
		process := p.b.startChild()
		p.a.await(p.ab, Up)
		process.Kill()
		p.a.await(p.ab, c.want)
		expect.Named(t, "crashed", p.a.report(p.ab).Crashed, c.keepFor == 0)
	}
}

func TestClose(t *testing.T) {
	parallel(t)
	for goesOn, want := range map[bool]Status{true: Restarting, false: Down} {
		p := newPair(t, onlyA, onlyA)
		p.a.keepFor, p.b.keepFor = time.Hour, time.Hour
		start(p.a, p.b)
		p.await(Up)
		p.a.Close(goesOn)
		p.b.await(p.ba, want)
		start(p.a)
		p.await(Up)
		s := p.b.stream(p.ba)
		p.b.Close(goesOn)
		expect.Equal(t, s.closed.Load(), true)
		p.a.await(p.ab, want)
	}
}

func TestANeighborThatReturnsUnnoticedIsNeverDown(t *testing.T) {
	parallel(t)
	for _, lower := range []bool{true, false} {
		p := newPair(t, nil, nil)
		start(p.a, p.b)
		p.talk(1, 4)
		returning, staying, neighbor := p.a, p.b, p.ab
		if !lower {
			returning, staying, neighbor = p.b, p.a, p.ba
		}
		// As after a power cut, nothing tells the other end that the old connection is dead.
		old := returning.Manager
		old.do(func() {
			old.closing = true
			old.sessions[neighbor].link.end(false)
			old.devices[neighbor.Ifindex].close()
		})
		old.streams.Wait()
		start(returning)
		expect.Eventually(t, "the connection is replaced", func() bool { return staying.opened.Load() == 2 })
		p.talk(1, 4)
		expect.Equal(t, staying.left.Load(), 0)
	}
}

func TestAStalledReader(t *testing.T) {
	parallel(t)
	testenv.Long(t, "waits for silence")
	p, c := newPair(t, nil, nil), newNode(t, 3)
	pa, pc := cable(p.a, c)
	q := pair{p.a, c, pa, pc, p.a.want(pa.index, c), c.want(pc.index, p.a)}
	start(p.a, p.b, c)
	p.await(Up)
	p.b.stall.Lock()
	s := p.a.stream(p.ab)
	s.send(10_000, 100)
	expect.Eventually(t, "the window is full", func() bool { return s.sent.Load() == window/minCost })
	q.talk(1000, 100)
	expect.NoError(t, pc.SetSilent(true))
	q.await(Down) // so the stall has lasted longer than silence may
	expect.Equal(t, [2]int64{s.sent.Load(), p.b.left.Load()}, [2]int64{window / minCost, 0})
	expect.Equal(t, p.a.report(p.ab).Status, Up)
	p.b.stall.Unlock()
	p.talk(1, 100)

	p.b.stall.Lock()
	defer p.b.stall.Unlock()
	s.send(10_000, 100)
	p.a.Close(true)
	p.b.await(p.ba, Down)
}

func TestAStreamsErrorEndsTheSession(t *testing.T) {
	parallel(t)
	p := newPair(t, nil, nil)
	start(p.a, p.b)
	p.b.stream(p.ba).received.Add(1)
	p.a.stream(p.ab).send(1, 4)
	expect.Eventually(t, "there is a new session", func() bool { return p.a.opened.Load() == 2 && p.b.opened.Load() == 2 })
	p.talk(1, 4)
	expect.Equal(t, p.b.left.Load(), 1)
}

func TestOwnLatenessIsNotSilence(t *testing.T) {
	now := time.Now()
	l := &link{conn: new(conn)}
	m := &Manager{now: now, nextWake: now.Add(-time.Minute), sessions: map[Neighbor]*session{{}: {link: l}}}
	l.heard.Store(new(m.nextWake.Add(-time.Second)))
	m.excuseLateness()
	expect.Equal(t, now.Sub(*l.heard.Load()).Round(time.Second), time.Second)
}

// BenchmarkSetup times a session from the start of the second node until both ends are Up.
func BenchmarkSetup(b *testing.B) {
	testenv.Root(b)
	var total time.Duration
	for b.Loop() {
		p := newPair(b, onlyA, onlyA)
		start(p.a)
		began := time.Now()
		start(p.b)
		for p.a.report(p.ab).Status != Up || p.b.report(p.ba).Status != Up {
			time.Sleep(100 * time.Microsecond)
		}
		total += time.Since(began)
	}
	b.ReportMetric(total.Seconds()*1000/float64(b.N), "ms/session")
}
