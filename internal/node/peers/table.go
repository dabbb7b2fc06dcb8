package peers

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"net/netip"
	"slices"
	"time"
)

const (
	// tickInterval is how often tick is called, and so how soon a lost request is repeated.
	tickInterval = 250 * time.Millisecond
	// requestInterval keeps a NAT's mapping alive.
	requestInterval = time.Second
	// silenceTime is after how long without an answer a link is down, and may move to another path.
	silenceTime = 2 * time.Second
	// forgetTime is how long a silent link lasts, besides the time for which its peer keeps forwarding.
	forgetTime    = time.Minute
	maxKeepFor    = 24 * time.Hour
	challengeTime = 5 * time.Second
)

// A datagram is to be sent, from the node's port unless fromOtherPort is set.
type datagram struct {
	Path
	data          []byte
	fromOtherPort bool
}

// A table is the protocol's state.
type table struct {
	// id tells this node's messages from those of others. It lasts as long as the node's devices.
	id      uint64
	keys    []Key
	accept  bool
	keepFor time.Duration
	// otherPort is a second source port, from which to probe whether a path allows several.
	otherPort uint16
	send      func(datagram)

	targets map[string]*target
	links   map[uint64]*link
	drops   Drops

	secret  Key
	started time.Time
	// lastSent is the Sent of the latest challenge, and lastRemoval its value when a link was last removed. An
	// echo of a challenge up to lastRemoval creates no link, so that a replay cannot revive a removed one.
	lastSent, lastRemoval time.Duration
}

// A target is a peer that the configuration names.
type target struct {
	addresses []netip.AddrPort
	// problem is why there are no addresses, or that they lead back to this node.
	problem string
	// link is to the node that answered at the address via.
	link   *link
	via    netip.AddrPort
	dialAt time.Time
}

// A link is to one node that has proved the key.
type link struct {
	Tunnel
	key Key
	// farFlags, farKeepFor and farChallenge are from its latest message.
	farFlags     flags
	farKeepFor   time.Duration
	farChallenge challenge
	// The first and the latest challenge that it has echoed. Both are zero for an inherited link.
	firstProof, lastProof time.Duration
	heard                 time.Time

	search mtuSearch
	// roundEnd is the challenge whose answer ends the current round, or zero once that has come.
	roundEnd        time.Duration
	roundAt         time.Time
	otherPortPassed bool
	otherPortMisses int
}

func (l *link) isSilent(now time.Time) bool { return now.Sub(l.heard) > silenceTime }

func newTable(now time.Time, send func(datagram)) *table {
	t := &table{send: send, started: now, targets: map[string]*target{}, links: map[uint64]*link{}, id: random()}
	_, _ = rand.Read(t.secret[:]) // it never fails
	return t
}

func random() uint64 {
	var b [8]byte
	_, _ = rand.Read(b[:]) // it never fails
	return binary.BigEndian.Uint64(b[:])
}

func hashName(name string) uint32 { return crc32.ChecksumIEEE([]byte(name)) | 1 }

// inherit takes over a tunnel of an earlier process. It precedes configure.
func (t *table) inherit(now time.Time, id uint64, tunnel Tunnel) {
	t.id, t.links[tunnel.peer] = id, &link{Tunnel: tunnel, farFlags: names, heard: now, search: mtuSearch{mtu: tunnel.PathMTU}}
}

func (t *table) configure(accept bool, peers []string) {
	t.accept = accept
	maps.DeleteFunc(t.targets, func(name string, _ *target) bool { return !slices.Contains(peers, name) })
	for _, name := range peers {
		if t.targets[name] != nil {
			continue
		}
		t.targets[name] = &target{problem: "its name is being resolved"}
		for _, l := range t.links {
			if l.namedAs == hashName(name) {
				t.targets[name].link, t.targets[name].via = l, l.Remote
			}
		}
	}
	t.prune()
}

// resolved keeps a target's last addresses if its name now has none.
func (t *table) resolved(name string, addresses []netip.AddrPort, err error) {
	switch to := t.targets[name]; {
	case to == nil:
	case err != nil && len(to.addresses) == 0:
		to.problem = err.Error()
	case err == nil && !slices.Equal(to.addresses, addresses):
		to.addresses, to.problem, to.dialAt = addresses, "", time.Time{}
	}
}

// prune removes the links that neither end names, and those that this node no longer accepts.
func (t *table) prune() {
	for _, l := range t.links {
		l.namedAs = 0
	}
	for name, to := range t.targets {
		if to.link != nil {
			to.link.namedAs = max(to.link.namedAs, hashName(name))
		}
	}
	for _, l := range t.links {
		if l.namedAs == 0 && (!t.accept || l.farFlags&names == 0) {
			t.remove(l)
		}
	}
}

func (t *table) remove(l *link) {
	delete(t.links, l.peer)
	t.lastRemoval = t.lastSent
	for _, to := range t.targets {
		if to.link == l {
			to.link = nil
		}
	}
}

func (t *table) tag(sent time.Duration, to netip.AddrPort) [8]byte {
	data, _ := to.AppendBinary(binary.BigEndian.AppendUint64(nil, uint64(sent))) // it never fails
	return [8]byte(code(t.secret, data))
}

// isFresh reports whether this process has lately sent a challenge to an address.
func (t *table) isFresh(now time.Time, c challenge, to netip.AddrPort) bool {
	tag := t.tag(c.Sent, to)
	return hmac.Equal(c.Tag[:], tag[:]) && now.Sub(t.started)-c.Sent < challengeTime
}

// emit completes a message with a new challenge, and with what the receiver must know of its link, which may be nil.
func (t *table) emit(now time.Time, p Path, key Key, l *link, m message) {
	t.lastSent = max(t.lastSent+1, now.Sub(t.started))
	m.Sender, m.Challenge, m.KeepFor = t.id, challenge{t.lastSent, t.tag(t.lastSent, p.Remote)}, uint32(t.keepFor.Seconds())
	if t.accept && len(t.links) < maxLinks {
		m.Flags |= accepts
	}
	if l != nil {
		if m.VNI = l.vni; l.namedAs != 0 {
			m.Flags |= names
		}
		if l.Path == p {
			m.Flags |= onPath
		}
	}
	t.send(datagram{p, m.marshal(key), m.Kind == request && m.Flags&otherPort != 0})
}

func (t *table) tick(now time.Time) {
	for _, l := range t.links {
		isUnsure := (l.roundEnd != 0 || l.search.misses > 0) && !l.isSilent(now)
		if now.Sub(l.heard) > forgetTime+l.farKeepFor {
			t.remove(l)
		} else if since := now.Sub(l.roundAt); since >= requestInterval || isUnsure && since >= tickInterval {
			t.beginRound(now, l)
		}
	}
	t.dial(now)
}

// dial sends a request to each address of each target that has no working link.
func (t *table) dial(now time.Time) {
	for _, to := range t.targets {
		if to.isServed(now) || now.Before(to.dialAt) {
			continue
		}
		to.dialAt = now.Add(requestInterval)
		for _, address := range to.addresses {
			for _, key := range t.keys {
				t.emit(now, Path{Remote: address}, key, nil, message{Kind: request})
			}
		}
	}
}

func (to *target) isServed(now time.Time) bool {
	return to.link != nil && !to.link.isSilent(now) && slices.Contains(to.addresses, to.via)
}

// beginRound sends a link's probes, and the request whose answer ends the round. If the last round has not
// ended, it sends only that request, with each key: the peer may have dropped a key, or the round trip may take
// longer than a tick.
func (t *table) beginRound(now time.Time, l *link) {
	l.roundAt = now
	if l.roundEnd != 0 || !slices.Contains(t.keys, l.key) {
		for _, key := range t.keys {
			t.emit(now, l.Path, key, l, message{Kind: request})
		}
		return
	}
	if l.farVNI != 0 {
		t.emit(now, l.Path, l.key, l, message{Kind: request, Flags: otherPort, Port: t.otherPort})
		for _, size := range l.search.beginRound() {
			t.emit(now, l.Path, l.key, l, message{Kind: request, Length: uint16(size - l.headersLen())})
		}
	}
	t.emit(now, l.Path, l.key, l, message{Kind: request})
	l.roundEnd = t.lastSent
}

// endRound takes the results of the probes.
func (t *table) endRound(now time.Time, l *link) {
	if l.roundEnd = 0; l.farVNI == 0 {
		return
	}
	if l.otherPortMisses++; l.otherPortPassed {
		l.otherPortMisses, l.Spreads = 0, true
	}
	l.otherPortPassed, l.Spreads = false, l.Spreads && l.otherPortMisses < missesUntilChange
	again := l.search.endRound()
	if l.search.mtu >= minPathMTU || l.PathMTU != 0 {
		l.PathMTU = max(l.search.mtu, minPathMTU)
	}
	if again {
		t.beginRound(now, l)
	}
}

func (t *table) receive(now time.Time, p Path, data []byte) {
	m, key, err := parse(data, t.keys)
	l := t.links[m.Sender]
	switch {
	case errors.Is(err, errUnauthenticated):
		t.drops.Unauthenticated++
	case err != nil:
		t.drops.Malformed++
	case m.Kind == request:
		t.answer(now, p, key, l, m)
	case !t.isFresh(now, m.Echo, p.Remote), l == nil && m.Echo.Sent <= t.lastRemoval, l != nil && m.Echo.Sent < l.firstProof:
		t.drops.Stale++
	case m.Sender == t.id:
		for _, to := range t.targetsAt(p.Remote) {
			to.problem = "it is this node"
		}
	case m.Kind == goodbye:
		if l != nil {
			t.remove(l)
		}
	default:
		t.takeProof(now, p, key, l, m)
	}
}

// answer stores nothing, and sends no more than it got.
func (t *table) answer(now time.Time, p Path, key Key, l *link, m message) {
	reply := message{Kind: answer, Echo: m.Challenge, Probed: m.Length}
	if m.Flags&otherPort != 0 {
		if l == nil || p.Remote != netip.AddrPortFrom(l.Remote.Addr(), m.Port) {
			return // a NAT has changed the port, or given it another address
		}
		p, reply.Flags = l.Path, otherPort
	} else if l == nil || l.Path != p {
		reply.Flags = wantsConfirmation
	}
	t.emit(now, p, key, l, reply)
}

func (t *table) targetsAt(address netip.AddrPort) (found []*target) {
	for _, to := range t.targets {
		if slices.Contains(to.addresses, address) {
			found = append(found, to)
		}
	}
	return found
}

// takeProof takes an answer or a confirmation that has echoed a fresh challenge. Its link may be nil.
func (t *table) takeProof(now time.Time, p Path, key Key, l *link, m message) {
	isNew := l == nil
	if isNew {
		isNamed := slices.ContainsFunc(t.targetsAt(p.Remote), func(to *target) bool { return !to.isServed(now) || to.via == p.Remote })
		if !isNamed && (!t.accept || m.Flags&names == 0 || len(t.links) >= maxLinks) {
			t.drops.Refused++
			return
		}
		l = &link{Tunnel: Tunnel{Path: p, peer: m.Sender, vni: t.freeVNI()}, firstProof: m.Echo.Sent}
		t.links[l.peer] = l
	}
	isOfProbe, changed := m.Flags&otherPort != 0 || m.Probed > messageLen, isNew
	if m.Echo.Sent > l.lastProof {
		changed = t.update(now, p, key, l, m) || isNew
		if m.Flags&wantsConfirmation != 0 {
			t.emit(now, p, key, l, message{Kind: confirmation, Echo: m.Challenge})
		}
	} else if !isOfProbe && m.Echo.Sent != l.roundEnd { // a probe's answer, or the one that ends a round, may be overtaken
		t.drops.Stale++
	}
	switch {
	case t.links[l.peer] == nil:
	case changed:
		l.search.restart(0)
		l.roundEnd = 0
		t.beginRound(now, l)
	case m.Kind != answer || p != l.Path:
	case m.Flags&otherPort != 0:
		l.otherPortPassed = true
	case isOfProbe:
		l.search.answered(int(m.Probed) + l.headersLen())
	case m.Echo.Sent == l.roundEnd:
		t.endRound(now, l)
	case l.roundEnd != 0 && m.Echo.Sent > l.roundEnd: // a round that has lost even its small request says nothing of sizes
		l.roundEnd = 0
		t.beginRound(now, l)
	}
}

// update takes in a link's newest proof, and reports whether the path must be probed anew.
func (t *table) update(now time.Time, p Path, key Key, l *link, m message) (changed bool) {
	regroups := l.lastProof == 0 || (l.farFlags^m.Flags)&names != 0
	for _, to := range t.targetsAt(p.Remote) {
		if to.link == l && slices.Contains(to.addresses, to.via) {
			continue
		}
		if !to.isServed(now) || to.via == p.Remote {
			to.link, to.via, to.problem, regroups = l, p.Remote, "", true
		}
	}
	// Where several paths work, both ends must pick the same: the end with the lower ID decides.
	if p != l.Path && (l.isSilent(now) || m.Flags&onPath != 0 && m.Sender < t.id) {
		l.Path, l.Spreads, l.otherPortPassed, changed = p, false, false, true
	}
	if l.farVNI != m.VNI {
		if l.farVNI, changed = m.VNI, true; m.VNI == 0 {
			l.PathMTU, l.Spreads, l.search = 0, false, mtuSearch{}
		}
	}
	l.lastProof, l.key, l.farFlags, l.farKeepFor = m.Echo.Sent, key, m.Flags, min(time.Duration(m.KeepFor)*time.Second, maxKeepFor)
	if p == l.Path {
		l.heard, l.farChallenge = now, m.Challenge
	}
	if regroups || changed {
		for _, other := range t.links {
			if other != l && other.Remote == l.Remote { // as after a reboot
				t.remove(other)
			}
		}
		t.prune()
	}
	return changed
}

// freeVNI is random, so that a stranger who forges a peer's address must also guess it.
func (t *table) freeVNI() uint32 {
	for {
		vni := uint32(random()%maxVNI) + 1
		if !slices.ContainsFunc(slices.Collect(maps.Values(t.links)), func(l *link) bool { return l.vni == vni }) {
			return vni
		}
	}
}

// leave tells the peers to remove their ends.
func (t *table) leave(now time.Time) {
	for _, l := range t.links {
		t.emit(now, l.Path, l.key, l, message{Kind: goodbye, Echo: l.farChallenge})
	}
}

// tunnels returns those that should have a device, by peer.
func (t *table) tunnels() map[uint64]Tunnel {
	all := map[uint64]Tunnel{}
	for id, l := range t.links {
		if l.PathMTU != 0 {
			all[id] = l.Tunnel
		}
	}
	return all
}

// peers returns the named and the accepted ones, by name and without their devices.
func (t *table) peers(now time.Time) (all []Peer) {
	for name, to := range t.targets {
		if to.link != nil {
			all = append(all, Peer{Name: name, Tunnel: to.link.Tunnel, Reason: to.link.reason(now)})
		} else {
			all = append(all, Peer{Name: name, Reason: cmp.Or(to.problem, "it does not answer: check that it runs, has the same key, and can be reached over UDP")})
		}
	}
	for _, l := range t.links {
		if name := l.Remote.String(); l.namedAs == 0 && t.targets[name] == nil {
			all = append(all, Peer{Name: name, Accepted: true, Tunnel: l.Tunnel, Reason: l.reason(now)})
		}
	}
	slices.SortFunc(all, func(a, b Peer) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

func (l *link) reason(now time.Time) string {
	switch {
	case l.isSilent(now):
		return "it has stopped answering"
	case l.lastProof == 0:
		return "it has not answered since this node's restart"
	case l.farVNI == 0 && l.farFlags&accepts == 0:
		return "it does not name this node, and accepts no further peer: give it --accept-peers"
	case l.search.mtu == 0:
		return "its path is being probed"
	case l.search.mtu < minPathMTU:
		return fmt.Sprintf("its path does not carry packets of %d bytes", minPathMTU)
	}
	return ""
}
