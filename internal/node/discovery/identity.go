//go:build linux

package discovery

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"hash/crc32"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/afpacket"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/linkstate"
	"github.com/mrh-nos/mrh-nos/internal/node/peers"
	"github.com/mrh-nos/mrh-nos/internal/node/session"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

const (
	// settleTime is how long a domain must keep its size before its nodes claim that size. It
	// lets the smaller of two domains that meet renumber first.
	settleTime = time.Second
	// newcomerTime is how long after its start a node gives way to another that has its address.
	newcomerTime = 30 * time.Second
)

// identify gives the node the name, address and index that its configuration lacks.
func (s *State) identify(now time.Time, in Input, c *config.Config, r *Result) {
	self := &c.Node
	self.Name = cmp.Or(self.Name, strings.ToValidUTF8(s.Hostname, "?"), "mrh-nos")
	if i := slices.IndexFunc(c.Domain, func(n *config.DomainNode) bool { return n.Name == self.Name }); i >= 0 {
		self.Address, self.Index = cmp.Or(self.Address, c.Domain[i].Address), cmp.Or(self.Index, c.Domain[i].Index)
	}
	if !self.Address.IsValid() {
		s.pickAddress(now, in, c)
		self.Address = s.Address
	}
	if earlier := in.find(self.Address).Earlier; earlier != nil && !s.readopted && s.claim == 0 {
		s.readopt(now, earlier, in.Devices)
	}
	r.Reserved = append(r.Reserved, self.Index)
	for _, n := range c.Domain {
		r.Reserved = append(r.Reserved, n.Index)
	}
	slices.Sort(r.Reserved)
	r.Reserved = slices.DeleteFunc(slices.Compact(r.Reserved), func(i sdk.NodeIndex) bool { return i == 0 })
	if r.Automatic = self.Index == 0; r.Automatic {
		s.pickIndex(in, *self, r.Reserved)
		s.settle(now, in.Nodes, r)
		self.Index, r.IndexClaim = s.Index, s.claim
		s.wasFirst = s.wasFirst || s.claim>>16 > 1 && in.find(self.Address).Earlier == nil
	}
}

// pickAddress derives an address from the host name and a MAC address. It is thus the same after a restart
// without a state directory, and differs on a clone that has a copy of that directory.
func (s *State) pickAddress(now time.Time, in Input, c *config.Config) {
	devices := slices.DeleteFunc(byIndex(in.Devices), func(d netdev.Device) bool {
		return !d.Ethernet || d.Name == c.Node.LocalInterface || peers.IsDevice(d.Name)
	})
	if len(devices) == 0 {
		devices = tunnels(in.Devices)
	}
	shared := in.find(s.Address).Duplicate || slices.ContainsFunc(in.Sessions.Strangers, func(n session.Stranger) bool { return n.Address == s.Address })
	switch {
	case shared && !s.moved && !s.wasFirst && now.Sub(s.started) < newcomerTime:
		s.Address, s.moved = addressOf(s.Hostname, s.MAC, s.Seed), true
		s.claim, s.resized = 0, now // the other node has the same index too
		return
	case s.hasAddress:
		return
	}
	s.hasAddress = true
	if s.Address.IsValid() && slices.ContainsFunc(devices, func(d netdev.Device) bool { return d.MAC == s.MAC }) {
		return
	}
	if len(devices) == 0 {
		s.Address = addressOf(s.Hostname, s.MAC, s.Seed)
		return
	}
	core := slices.IndexFunc(devices, func(d netdev.Device) bool {
		return slices.ContainsFunc(c.Interfaces, func(in config.Interface) bool { return in.Name == d.Name && !in.Customer })
	})
	s.MAC = devices[max(core, 0)].MAC
	s.Address = addressOf(s.Hostname, s.MAC, 0)
}

// tunnels returns the layer-3 devices that have a global address, with a MAC address made from that.
func tunnels(devices map[string]netdev.Device) (found []netdev.Device) {
	for _, d := range byIndex(devices) {
		if i := slices.IndexFunc(d.Addresses, netip.Addr.IsGlobalUnicast); d.Layer3 && i >= 0 {
			d.MAC = afpacket.StandInMAC(d.Addresses[i])
			found = append(found, d)
		}
	}
	return found
}

// addressOf returns a unique local address. No route to it is needed, and no device gets it.
func addressOf(hostname string, mac netdev.MAC, seed uint64) netip.Addr {
	sum := sha256.Sum256(fmt.Append(nil, hostname, mac, seed))
	address := [16]byte{0xfd, 'm', 'r', 'h'}
	copy(address[8:], sum[:])
	return netip.AddrFrom16(address)
}

// readopt takes the index and the link numbers that the others still know from this node's last process.
func (s *State) readopt(now time.Time, earlier *linkstate.Record, devices map[string]netdev.Device) {
	if s.readopted = true; s.restored || !earlier.Automatic || earlier.Index > sdk.MaxNodeIndex {
		return
	}
	s.Index, s.Links = earlier.Index, nil
	for _, d := range devices {
		for _, l := range earlier.Links {
			if l.Ifindex == d.Index && l.Neighbor.IsValid() {
				s.Links = append(s.Links, Link{Number: l.Number, Interface: d.Name, Neighbor: l.Neighbor, found: now, heard: now})
			}
		}
	}
}

// compareClaims puts first the node that keeps an index which both have.
func compareClaims(a, b linkstate.Node) int {
	rank := func(n linkstate.Node) (rank uint64) {
		if rank = uint64(n.IndexClaim); !n.Automatic {
			rank = 1 << 32
		}
		if n.Reachable {
			rank |= 1 << 33
		}
		return rank
	}
	return cmp.Or(cmp.Compare(rank(b), rank(a)), a.Address.Compare(b.Address))
}

// pickIndex keeps the node's index unless another has a better claim. All nodes that lose theirs
// take the lowest free ones in the same order, so that one round is enough as a rule.
func (s *State) pickIndex(in Input, self config.Node, reserved []sdk.NodeIndex) {
	s.Index = min(max(s.Index, 1), sdk.MaxNodeIndex)
	nodes := []linkstate.Node{{Record: &linkstate.Record{Address: self.Address, Index: s.Index, Automatic: true, IndexClaim: s.claim}, Reachable: true}}
	taken, held := map[sdk.NodeIndex]bool{}, map[sdk.NodeIndex]bool{}
	for _, n := range in.Nodes {
		if n.Address == self.Address || !n.Reachable && n.Name == self.Name { // this node, or the machine that it replaces
			continue
		}
		// A node that has not settled yet also gives way to unreachable nodes, which may return.
		if taken[n.Index], n.Reachable = true, n.Reachable || s.claim == 0; n.Reachable {
			nodes, reserved = append(nodes, n), slices.Concat(reserved, n.Reserved)
		}
	}
	for _, index := range reserved {
		taken[index], held[index] = true, true
	}
	slices.SortFunc(nodes, compareClaims)
	var losers []netip.Addr
	for _, n := range nodes {
		if n.Automatic && held[n.Index] {
			losers = append(losers, n.Address)
		}
		held[n.Index] = true
	}
	slices.SortFunc(losers, netip.Addr.Compare)
	for index, turn := sdk.NodeIndex(1), slices.Index(losers, self.Address); turn >= 0 && index <= sdk.MaxNodeIndex; index++ {
		if !taken[index] {
			s.Index, turn = index, turn-1
		}
	}
}

// settle renews the node's claim. Its low half lets one of two domains of the same size keep all its indexes.
func (s *State) settle(now time.Time, nodes []linkstate.Node, r *Result) {
	size, tie := 0, uint32(0)
	indexes := map[sdk.NodeIndex]bool{}
	for _, n := range nodes {
		if n.Reachable {
			size, tie, indexes[n.Index] = size+1, tie^crc32.ChecksumIEEE(n.Address.AsSlice()), true
		}
	}
	if size != s.size || len(indexes) < size {
		s.size, s.resized = size, now
	}
	if claim := uint32(size)<<16 | tie&0xffff; claim == s.claim {
		return
	} else if at := s.resized.Add(settleTime); now.Before(at) {
		r.again(at)
	} else {
		s.claim = claim
	}
}
