package linkstate

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	pb "github.com/mrh-nos/mrh-nos/internal/node/linkstate/linkstatev1"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// The limits. docs/reference/control-plane.md says what happens at each.
const (
	maxMessage     = 1 << 20
	maxNodes       = 32767
	maxRecordBytes = 32 << 20 // of all records together
	maxRecord      = 256 << 10
	maxLinks       = 2048
	maxSchemes     = 64
	maxName        = 255
	maxCustomers   = 64
	maxProbes      = 16
	maxUpstreams   = 16
	maxPrefixes    = 64 // in one list of a boundary, as in the model
	maxSources     = 1024
	maxNodeJoins   = 1 << 18 // each group and each source counts as one
	maxJoins       = 1 << 20
	maxPath        = 1024
	maxPassedOn    = 128 << 10 // one JoinChange or Fetch
	maxQueue       = 256 << 10
	batchBytes     = 32 << 10 // a batch ends once it has reached this size
	batchAddresses = 1024
)

// A stamp orders the records of one address.
type stamp struct{ version, instance uint64 }

func (s stamp) after(t stamp) bool {
	return cmp.Or(cmp.Compare(s.version, t.version), cmp.Compare(s.instance, t.instance)) > 0
}

// A wireRecord is a Record with the fields that only the protocol reads, and the bytes that it came as.
type wireRecord struct {
	Record
	instance uint64
	hasJoins bool
	silent   []netip.Addr // ascending
	bytes    []byte
}

func marshal(m proto.Message) []byte {
	b, _ := proto.Marshal(m) // only invalid UTF-8 fails, which clipName removes
	return b
}

func unmarshal(b []byte, limit int, m proto.Message) error {
	if len(b) > limit {
		return fmt.Errorf("%d bytes are over the limit of %d", len(b), limit)
	}
	return proto.Unmarshal(b, m)
}

func clipName(s string) string { return strings.ToValidUTF8(s[:min(len(s), maxName)], "") }

func isNodeAddress(a netip.Addr) bool { return a.Is6() && !a.IsMulticast() && !a.IsUnspecified() }

// A decoder converts fields, and keeps the first fault that it finds.
type decoder struct{ err error }

func (c *decoder) require(ok bool, fault string) {
	if !ok && c.err == nil {
		c.err = errors.New(fault)
	}
}

func (c *decoder) node(b []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(b)
	c.require(isNodeAddress(a), "a node's address is not unicast IPv6")
	return a
}

// address returns the zero address for no bytes.
func (c *decoder) address(b []byte) netip.Addr {
	a, ok := netip.AddrFromSlice(b)
	c.require(ok || len(b) == 0, "an address is neither 4 nor 16 bytes long")
	return a
}

func (c *decoder) ascending(list [][]byte, limit int, what string) []netip.Addr {
	if len(list) > limit {
		c.require(false, "too many "+what)
		return nil
	}
	var all []netip.Addr
	var last netip.Addr
	for _, b := range list {
		a := c.address(b)
		if !last.Less(a) {
			c.require(false, what+" do not ascend")
		}
		all, last = append(all, a), a
	}
	return all
}

func (c *decoder) uint16(n uint32) uint16 {
	c.require(n <= math.MaxUint16, "an index or a link number is over 65535")
	return uint16(n)
}

func (c *decoder) name(s string) string {
	c.require(len(s) <= maxName, "a name is too long")
	return s
}

func encodeAddresses(list []netip.Addr) (all [][]byte) {
	for _, a := range list {
		all = append(all, a.AsSlice())
	}
	return all
}

func (r *wireRecord) encode() []byte {
	m := &pb.Record{
		Address: r.Address.AsSlice(), Version: r.Version, Instance: r.instance, Name: clipName(r.Name), Index: uint32(r.Index),
		HasCustomers: r.HasCustomers, CustomerMtu: uint32(r.CustomerMTU), Automatic: r.Automatic, IndexClaim: r.IndexClaim,
		LocalLink: uint32(r.LocalLink), SplitLink: uint32(r.SplitLink), MaxLink: uint32(r.MaxLink),
		HasJoins: r.hasJoins, Silent: encodeAddresses(r.silent), ReservedIndexes: encodeIndexes(r.Reserved),
		LocalInterface: clipName(r.LocalInterface),
	}
	for _, name := range r.CustomerInterfaces {
		m.CustomerInterfaces = append(m.CustomerInterfaces, clipName(name))
	}
	for _, b := range r.Upstreams {
		m.Upstreams = append(m.Upstreams, &pb.Boundary{Send: encodeLimit(b.Send), Join: encodeLimit(b.Join)})
	}
	for _, p := range r.Probes {
		m.Probes = append(m.Probes, &pb.Probe{Id: p.ID, Received: p.Received, Delivered: p.Delivered})
	}
	for _, s := range r.Schemes {
		m.Schemes = append(m.Schemes, &pb.Scheme{Name: clipName(s.Name), RoutingType: uint32(s.RoutingType)})
	}
	for _, l := range r.Links {
		m.Links = append(m.Links, &pb.Link{
			Number: uint32(l.Number), Neighbor: l.Neighbor.AsSlice(), Ifindex: uint32(l.Ifindex), RemoteIfindex: uint32(l.RemoteIfindex),
			Cost: l.Cost, Mtu: uint32(l.MTU), Up: l.Up, Drained: l.Drained, Adjacent: l.Adjacent, ToLeaf: l.ToLeaf,
			LossPpm: l.LossPPM, Interface: clipName(l.Interface),
		})
	}
	return marshal(m)
}

func decodeRecord(b []byte) (*wireRecord, error) {
	var m pb.Record
	if err := unmarshal(b, maxRecord, &m); err != nil {
		return nil, err
	}
	var c decoder
	c.require(m.Version > 0, "the version is zero")
	c.require(len(m.Links) <= maxLinks, "too many links")
	c.require(len(m.Schemes) <= maxSchemes, "too many schemes")
	r := &wireRecord{
		Record: Record{
			Address: c.node(m.Address), Version: m.Version, Name: c.name(m.Name), Index: sdk.NodeIndex(c.uint16(m.Index)),
			HasCustomers: m.HasCustomers, CustomerMTU: int(m.CustomerMtu), Automatic: m.Automatic, IndexClaim: m.IndexClaim,
			LocalLink: sdk.LinkNumber(c.uint16(m.LocalLink)), SplitLink: sdk.LinkNumber(c.uint16(m.SplitLink)),
			MaxLink: sdk.LinkNumber(c.uint16(m.MaxLink)), Reserved: c.indexes(m.ReservedIndexes, "reserved indexes"), Links: slices.Grow([]Link(nil), len(m.Links)),
		},
		instance: m.Instance, hasJoins: m.HasJoins, silent: c.ascending(m.Silent, maxLinks, "silent neighbors"), bytes: b,
	}
	c.require(len(m.CustomerInterfaces) <= maxCustomers && len(m.Probes) <= maxProbes, "too many customer interfaces or probes")
	r.LocalInterface = c.name(m.LocalInterface)
	for _, name := range m.CustomerInterfaces {
		r.CustomerInterfaces = append(r.CustomerInterfaces, c.name(name))
	}
	c.require(len(m.Upstreams) <= maxUpstreams, "too many upstream interfaces")
	for _, b := range m.Upstreams {
		r.Upstreams = append(r.Upstreams, config.Boundary{Send: c.limit(b.Send), Join: c.limit(b.Join)})
	}
	for _, p := range m.Probes {
		r.Probes = append(r.Probes, Probe{p.Id, p.Received, p.Delivered})
	}
	for _, s := range m.Schemes {
		c.require(s.RoutingType <= math.MaxUint8, "a routing type is over 255")
		r.Schemes = append(r.Schemes, Scheme{c.name(s.Name), uint8(s.RoutingType)})
	}
	for i, l := range m.Links {
		c.require(i == 0 || m.Links[i-1].Number < l.Number, "link numbers do not ascend")
		r.Links = append(r.Links, Link{
			Number: sdk.LinkNumber(c.uint16(l.Number)), Neighbor: c.address(l.Neighbor), Ifindex: int(l.Ifindex), RemoteIfindex: int(l.RemoteIfindex),
			Cost: l.Cost, MTU: int(l.Mtu), Up: l.Up, Drained: l.Drained, Adjacent: l.Adjacent, ToLeaf: l.ToLeaf,
			LossPPM: min(l.LossPpm, 1e6), Interface: c.name(l.Interface),
		})
	}
	return r, c.err
}

func encodeLimit(l config.Limit) *pb.Limit {
	encode := func(prefixes []netip.Prefix) (all [][]byte) {
		for _, p := range prefixes {
			all = append(all, append(p.Addr().AsSlice(), byte(p.Bits())))
		}
		return all
	}
	return &pb.Limit{Denied: l.Denied, Groups: encode(l.Groups), Sources: encode(l.Sources)}
}

func (c *decoder) limit(m *pb.Limit) config.Limit {
	decode := func(list [][]byte) (all []netip.Prefix) {
		c.require(len(list) <= maxPrefixes, "too many prefixes")
		for _, b := range list {
			var p netip.Prefix
			c.require(p.UnmarshalBinary(b) == nil && p.IsValid(), "a prefix is not valid")
			all = append(all, p)
		}
		return all
	}
	return config.Limit{Denied: m.GetDenied(), Groups: decode(m.GetGroups()), Sources: decode(m.GetSources())}
}

type groupJoin struct {
	group netip.Addr
	Join
}

// A joinChange is a numbered change of a node's joins, or a page of them.
type joinChange struct {
	origin           netip.Addr
	instance, number uint64
	joins            []groupJoin
}

func (c *decoder) joinChange(m *pb.JoinChange) joinChange {
	change := joinChange{origin: c.node(m.Origin), instance: m.Instance, number: m.Number}
	for _, j := range m.Joins {
		group := c.address(j.Group)
		c.require(group.IsMulticast(), "a group is not a multicast address")
		change.joins = append(change.joins, groupJoin{group, Join{j.Exclude, c.ascending(j.Sources, maxSources, "sources")}})
	}
	return change
}

func encodeJoin(group netip.Addr, j Join) *pb.Join {
	return &pb.Join{Group: group.AsSlice(), Exclude: j.Exclude, Sources: encodeAddresses(j.Sources)}
}

func encodeIndexes(list []sdk.NodeIndex) (all []uint32) {
	for _, index := range list[:min(len(list), maxNodes)] {
		all = append(all, uint32(index))
	}
	slices.Sort(all)
	return all
}

func (c *decoder) indexes(list []uint32, what string) (all []sdk.NodeIndex) {
	c.require(len(list) <= maxNodes && slices.IsSorted(list), "the "+what+" are too many, or do not ascend")
	for _, index := range list {
		all = append(all, sdk.NodeIndex(c.uint16(index)))
	}
	return all
}

func encodeProgress(p Progress) *pb.Progress {
	return &pb.Progress{Topology: p.Topology, Pending: encodeIndexes(p.Pending)}
}

func decodeProgress(m *pb.Progress) (*Progress, error) {
	var c decoder
	p := &Progress{Topology: m.Topology, Pending: c.indexes(m.Pending, "pending egresses")}
	return p, c.err
}
