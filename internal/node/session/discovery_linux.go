package session

import (
	"net/netip"
	"time"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/mrh-nos/mrh-nos/internal/node/session/sessionv1"
)

// maxSightings bounds the nodes without a session that one device remembers.
const maxSightings = 128

// A sighting is a node's latest hello on one device.
type sighting struct {
	hello
	source  netip.Addr
	expires time.Time
	// reactions bounds the answers and the calls that its hellos cause.
	reactions *rate.Limiter
}

// tendDevice sends a device's hellos, and forgets the nodes that are no longer heard.
func (m *Manager) tendDevice(d *device, missesSession bool) {
	for address, seen := range d.heard {
		if s := m.match(d, address); s != nil && s.link != nil && s.link.device == d {
			seen.expires = m.now.Add(sightingTime)
		} else if m.due(seen.expires) {
			delete(d.heard, address)
		}
	}
	if d.udp != nil && (d.announce || missesSession || d.discover) && m.due(d.helloAt) {
		m.sendHello(d, netip.IPv6LinkLocalAllNodes())
		longest := discoverInterval
		if missesSession {
			longest = retryInterval
		}
		// The first repeats are quick, since a link that has just come up may lose frames.
		d.helloGap = min(max(4*d.helloGap, answerTime), longest)
		d.announce, d.helloAt = false, m.now.Add(d.helloGap)
		m.wakeAt(d.helloAt)
	}
}

func (m *Manager) openDevice(d *device) {
	if err := m.inNamespace(d.open); err != nil {
		d.problem, d.openAt = "cannot listen for neighbors: "+err.Error(), m.now.Add(retryInterval)
		m.wakeAt(d.openAt)
		m.warnings.Do(func() { m.log.Warn("cannot listen for neighbors", "ifindex", d.Index, "error", err) })
		return
	}
	d.problem = ""
	d.announceNow()
	go readHellos(m.ctx, d.udp, func(source netip.Addr, h hello) { m.do(func() { m.hear(d, source, h) }) })
	l := &listener{Listener: d.tcp, ctx: m.ctx, device: d, limit: rate.NewLimiter(maxArrivals, maxArrivals)}
	go func() { _ = m.server.Serve(l) }() // until the device is closed
}

func (d *device) announceNow() { d.announce, d.helloAt, d.helloGap = true, time.Time{}, 0 }

func (m *Manager) hello(d *device) *sessionv1.Hello {
	h := &sessionv1.Hello{
		Address: m.settings.Address.AsSlice(), Name: printable(m.settings.Name), Instance: m.instance,
		Ifindex: uint32(d.Index), Generation: d.generation, KeepForMs: uint64(max(m.options.KeepFor, 0).Milliseconds()),
	}
	for _, k := range m.keyring() {
		h.KeyIds = append(h.KeyIds, k.id)
	}
	return h
}

// sendHello reports no error: a hello that cannot leave is a loss like any other.
func (m *Manager) sendHello(d *device, to netip.Addr) {
	h := m.hello(d)
	h.Answer = !to.IsMulticast()
	datagram, _ := proto.Marshal(h)
	control := &ipv6.ControlMessage{IfIndex: d.Index}
	if d.TunnelAddress.IsValid() {
		control.Src = d.TunnelAddress.AsSlice()
	} else if !d.HasLinkLocal {
		control.Src = m.settings.Address.AsSlice()
	}
	// Only a raw write can refuse to wait, as the loop must when a stalled device keeps the socket's buffer full.
	_ = d.raw.Control(func(fd uintptr) {
		_ = unix.Sendmsg(int(fd), datagram, control.Marshal(), &unix.SockaddrInet6{Addr: to.As16(), Port: Port}, unix.MSG_DONTWAIT)
	})
}

// hear handles a hello. A hello is not authenticated, so it never ends a session.
func (m *Manager) hear(d *device, source netip.Addr, h hello) {
	if m.devices[d.Index] != d || h.instance == m.instance {
		return
	}
	s, seen := m.match(d, h.address), d.heard[h.address]
	if seen == nil {
		if len(d.heard) >= maxSightings && s == nil {
			d.forgetOldest(func(a netip.Addr) bool { known := m.match(d, a); return known == nil || !known.reported() })
		}
		seen = &sighting{reactions: rate.NewLimiter(5, 10)}
		d.heard[h.address] = seen
	}
	seen.hello, seen.source, seen.expires = h, source, m.now.Add(sightingTime)
	if s != nil && s.link != nil && s.link.device == d && s.link.hello.generation == h.generation || !seen.reactions.Allow() {
		return
	}
	if !h.answer {
		m.sendHello(d, source)
	}
	if m.objection(seen) != "" {
		return
	}
	if s == nil && d.discover {
		s = m.add(Neighbor{d.Index, h.address})
	}
	if s == nil || !m.dials(s) {
		return
	}
	if s.link != nil {
		// The neighbor has restarted, or its device has, and the news has not come over the connection.
		if s.link.conflicts(d, source) {
			return
		}
		s.link.doubted = true
	}
	s.dialAt = m.now
	if a := s.attempt; a != nil && (s.Ifindex != 0 && a.to != source || m.now.Sub(a.started) > retryInterval/4) {
		a.abandon()
	}
}

func (d *device) forgetOldest(mayForget func(netip.Addr) bool) {
	var oldest *sighting
	for address, seen := range d.heard {
		if (oldest == nil || seen.expires.Before(oldest.expires)) && mayForget(address) {
			oldest = seen
		}
	}
	if oldest != nil {
		delete(d.heard, oldest.address)
	}
}

// objection says why a node that was heard can have no session, or is empty.
func (m *Manager) objection(seen *sighting) string {
	if seen.address == m.settings.Address {
		return "has this node's address"
	}
	if err := m.keyring().mismatch(seen.keyIDs); err != nil {
		return err.Error()
	}
	return ""
}
