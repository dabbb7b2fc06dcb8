package peers

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

const ownPort, secondPort = 9341, 40000

var theKey, otherKey = Key{1}, Key{2}

// A network carries datagrams between tables, in simulated time.
type network struct {
	now   time.Time
	hosts []*host
	queue []packet
	// log has every packet sent.
	log    []packet
	mtu    int
	random *rand.Rand
	// Of a hundred packets, this many are lost, and this many overtake others.
	loss, reordering int
}

type packet struct {
	from, to netip.AddrPort
	data     []byte
}

type host struct {
	*table
	addresses []netip.Addr
	// natShift is what a NAT adds to its ports. Such a host gets only replies to its own port.
	natShift uint16
}

func newNetwork() *network {
	return &network{now: time.Unix(1, 0), mtu: 1500, random: rand.New(rand.NewPCG(1, 2))}
}

func at(address string) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr(address), ownPort)
}

func (n *network) add(addresses ...string) *host {
	h := new(host)
	for _, a := range addresses {
		h.addresses = append(h.addresses, netip.MustParseAddr(a))
	}
	n.boot(h)
	n.hosts = append(n.hosts, h)
	return h
}

func (n *network) boot(h *host) {
	h.table = newTable(n.now, func(d datagram) {
		port := map[bool]uint16{false: ownPort, true: secondPort}[d.fromOtherPort] + h.natShift
		i := slices.IndexFunc(h.addresses, func(a netip.Addr) bool {
			return a == d.Local || !d.Local.IsValid() && a.Is4() == d.Remote.Addr().Is4()
		})
		if i >= 0 && len(d.data)+d.headersLen() <= n.mtu {
			p := packet{netip.AddrPortFrom(h.addresses[i], port), d.Remote, d.data}
			n.queue, n.log = append(n.queue, p), append(n.log, p)
		}
	})
	h.keys, h.otherPort = []Key{theKey}, secondPort
}

func (h *host) name(addresses ...string) {
	h.configure(h.accept, []string{"peer"})
	var resolved []netip.AddrPort
	for _, a := range addresses {
		resolved = append(resolved, at(a))
	}
	h.resolved("peer", resolved, nil)
}

func (n *network) deliver() {
	for len(n.queue) > 0 {
		i := 0
		if n.random.IntN(100) < n.reordering {
			i = n.random.IntN(len(n.queue))
		}
		p := n.queue[i]
		n.queue = slices.Delete(n.queue, i, i+1)
		for _, h := range n.hosts {
			if slices.Contains(h.addresses, p.to.Addr()) && p.to.Port() == ownPort+h.natShift && n.random.IntN(100) >= n.loss {
				h.receive(n.now, Path{p.to.Addr(), p.from}, p.data)
			}
		}
	}
}

func (n *network) run(d time.Duration) {
	for end := n.now.Add(d); n.now.Before(end); n.now = n.now.Add(tickInterval) {
		for _, h := range n.hosts {
			h.tick(n.now)
		}
		n.deliver()
	}
}

// linked checks that two hosts are up with one tunnel each, and that these are the two ends of one path.
func (n *network) linked(t *testing.T, a, b *host) {
	t.Helper()
	near, far := a.tunnels()[b.id], b.tunnels()[a.id]
	expect.Named(t, "links", []int{len(a.links), len(b.links), len(a.peers(n.now)), len(b.peers(n.now))}, []int{1, 1, 1, 1})
	expect.Named(t, "reasons", a.peers(n.now)[0].Reason+b.peers(n.now)[0].Reason, "")
	expect.Named(t, "ends", fmt.Sprint(near.Local, ownPort+a.natShift, near.vni, near.Remote.Addr(), near.Remote.Port(), near.farVNI),
		fmt.Sprint(far.Remote.Addr(), far.Remote.Port(), far.farVNI, far.Local, ownPort+b.natShift, far.vni))
	expect.Named(t, "path MTUs", []int{near.PathMTU, far.PathMTU}, []int{n.mtu, n.mtu})
}

func hubAndSite(t *testing.T) (n *network, hub, site *host) {
	n = newNetwork()
	hub, site = n.add("192.0.2.1"), n.add("192.0.2.2")
	hub.accept = true
	site.name("192.0.2.1")
	n.run(tickInterval)
	n.linked(t, hub, site)
	return n, hub, site
}

func TestALinkFollowsASiteThatMoves(t *testing.T) {
	for range 10 { // either ID may be the lower
		n, hub, site := hubAndSite(t)
		before := hub.tunnels()[site.id]
		expect.Named(t, "spreads", []bool{before.Spreads, site.tunnels()[hub.id].Spreads}, []bool{true, true})
		site.natShift = 7
		n.run(4 * time.Second)
		n.linked(t, hub, site)
		site.addresses[0] = netip.MustParseAddr("198.51.100.1")
		n.run(4 * time.Second)
		n.linked(t, hub, site)
		expect.Equal(t, hub.tunnels()[site.id].vni, before.vni)
		expect.Named(t, "spreads through a NAT", site.tunnels()[hub.id].Spreads, false)
	}
}

func TestTwoNodesThatNameEachOtherAgreeOnOnePath(t *testing.T) {
	for seed := range uint64(200) {
		n := newNetwork()
		n.random, n.reordering = rand.New(rand.NewPCG(seed, 0)), 50
		a, b := n.add("192.0.2.1", "2001:db8::1"), n.add("192.0.2.2", "2001:db8::2")
		a.name("192.0.2.2", "2001:db8::2")
		b.name("2001:db8::1")
		n.run(5 * time.Second)
		n.reordering = 0
		n.run(2 * time.Second)
		n.linked(t, a, b)
	}
}

func TestOnlyAWantedNodeWithTheKeyGetsALink(t *testing.T) {
	n, hub, site := hubAndSite(t)
	stranger := n.add("192.0.2.3")
	stranger.keys = []Key{otherKey}
	stranger.name("192.0.2.1")
	n.run(2 * time.Second)
	n.linked(t, hub, site)
	expect.Equal(t, hub.drops, Drops{Unauthenticated: 2})
	expect.Contains(t, stranger.peers(n.now)[0].Reason, "does not answer")

	hub.configure(false, nil)
	n.run(2 * time.Second)
	expect.Equal(t, len(hub.links)+len(site.tunnels()), 0)
	expect.Contains(t, site.peers(n.now)[0].Reason, "--accept-peers")
	hub.configure(true, nil)
	n.run(2 * time.Second)
	n.linked(t, hub, site)

	site.configure(true, nil)
	n.run(2 * time.Second)
	expect.Named(t, "links that neither end names", len(hub.links)+len(site.links), 0)
	site.name("192.0.2.2")
	n.run(time.Second)
	expect.Equal(t, site.peers(n.now)[0].Reason, "it is this node")
}

func TestAHubHasALimit(t *testing.T) {
	n, hub, _ := hubAndSite(t)
	var last *host
	for i := range maxLinks {
		last = n.add(fmt.Sprint("10.0.0.", i))
		last.name("192.0.2.1")
	}
	n.run(2 * time.Second)
	expect.Equal(t, len(hub.tunnels()), maxLinks)
	expect.Contains(t, last.peers(n.now)[0].Reason, "accepts no further peer")
}

func TestReplaysChangeNothingAndGetNoLargerAnswer(t *testing.T) {
	n, hub, site := hubAndSite(t)
	replay := func(from netip.AddrPort) {
		for _, p := range slices.Clone(n.log) {
			if p.to == at("192.0.2.1") {
				hub.receive(n.now, Path{p.to.Addr(), from}, p.data)
				if len(n.queue) > 1 || len(n.queue) == 1 && len(n.queue[0].data) > len(p.data) {
					t.Fatalf("%d bytes are answered with %v", len(p.data), n.queue)
				}
				n.queue = nil
			}
		}
	}
	// The site moves, and then falls silent, so the hub would follow any proof.
	site.natShift = 1
	n.run(3 * time.Second)
	n.linked(t, hub, site)
	n.now = n.now.Add(silenceTime + tickInterval)
	before, sent := hub.peers(n.now), len(n.log)
	for _, from := range []netip.AddrPort{at("192.0.2.2"), at("203.0.113.1"), before[0].Remote} {
		replay(from)
		if now := hub.peers(n.now); !slices.Equal(now, before) || hub.drops.Stale == 0 || len(n.log) == sent {
			t.Fatalf("replays from %v: %+v became %+v, with %+v", from, before, now, hub.drops)
		}
	}

	n.run(2 * time.Second)
	site.leave(n.now)
	n.deliver()
	replay(before[0].Remote)
	expect.Named(t, "links after a goodbye", len(hub.links), 0)
	n.run(2 * time.Second)
	replay(before[0].Remote) // with the goodbye
	n.linked(t, hub, site)
}

func TestRestarts(t *testing.T) {
	n, hub, site := hubAndSite(t)
	id, before := site.id, site.tunnels()[hub.id]
	n.boot(site)
	site.inherit(n.now, id, before)
	site.configure(false, []string{"peer"}) // whose name does not resolve yet
	expect.Contains(t, site.peers(n.now)[0].Reason, "has not answered")
	n.run(2 * forgetTime)
	n.linked(t, hub, site)
	expect.Named(t, "the inherited tunnel stands", site.tunnels()[hub.id] == before, true)

	n.boot(site)
	site.keepFor = time.Minute
	site.name("192.0.2.1")
	n.run(time.Second)
	n.linked(t, hub, site)
	n.boot(hub)
	hub.accept = true
	n.run(2 * time.Second)
	n.linked(t, hub, site)

	n.hosts = n.hosts[:1]
	n.run(forgetTime + time.Second)
	expect.Contains(t, hub.peers(n.now)[0].Reason, "stopped answering")
	n.run(site.keepFor)
	expect.Equal(t, len(hub.links), 0)
}

func TestALinkOutlastsAChangeOfKeys(t *testing.T) {
	n, hub, site := hubAndSite(t)
	before := hub.tunnels()[site.id]
	for _, keys := range [][]Key{{theKey, otherKey}, {otherKey}} {
		for _, h := range n.hosts {
			h.keys = keys
			n.run(silenceTime + time.Second)
			n.linked(t, hub, site)
		}
	}
	expect.Named(t, "the tunnel stands", hub.tunnels()[site.id] == before, true)
}

func TestThePathMTUIsFoundAndFollowed(t *testing.T) {
	n, hub, site := hubAndSite(t)
	for _, n.mtu = range []int{1499, minPathMTU, 1281, 9000, 1400, maxPathMTU, 1420} {
		n.run(2500 * time.Millisecond)
		n.linked(t, hub, site)
	}
	n.mtu = minPathMTU - 1
	n.run(3 * time.Second)
	expect.Contains(t, hub.peers(n.now)[0].Reason, "does not carry packets of 1280 bytes")
	n.mtu = 1400
	n.run(2 * time.Second)
	n.linked(t, hub, site)

	// Neither a poor path nor an outage looks like a narrow one.
	before := hub.tunnels()[site.id]
	n.reordering = 5
	for second := range 600 {
		n.loss = map[bool]int{false: 2, true: 100}[second%30 < 4]
		if n.run(time.Second); hub.tunnels()[site.id] != before {
			t.Fatalf("after %d s, %+v has become %+v", second, before, hub.tunnels()[site.id])
		}
	}
}

// FuzzReceive also signs its input, to reach what lies behind the check of the key.
func FuzzReceive(f *testing.F) {
	for k := request; k <= goodbye; k++ {
		f.Add(message{Kind: k, Flags: flags(k), Length: 100, VNI: 1, Probed: 1400}.marshal(otherKey), k%2 == 0)
	}
	f.Fuzz(func(t *testing.T, data []byte, isFromPeer bool) {
		n, hub, site := hubAndSite(t)
		path := hub.tunnels()[site.id].Path
		if m, _, err := parse(data, []Key{otherKey}); err == nil && !bytes.Equal(m.marshal(otherKey)[:messageLen], data[:messageLen]) {
			t.Fatalf("%x is read as %+v", data, m)
		}
		if hub.receive(n.now, path, data); len(n.queue) > 0 || hub.drops.Malformed+hub.drops.Unauthenticated != 1 {
			t.Fatalf("without the key, %x gets %v, and counts as %+v", data, n.queue, hub.drops)
		}
		if m, _, err := parse(data, nil); errors.Is(err, errUnauthenticated) {
			if isFromPeer {
				m.Sender = site.id
			}
			m.Echo = challenge{hub.lastSent + 1, hub.tag(hub.lastSent+1, path.Remote)}
			hub.receive(n.now, path, m.marshal(theKey))
		}
		n.run(10 * time.Second)
		n.linked(t, hub, site)
	})
}
