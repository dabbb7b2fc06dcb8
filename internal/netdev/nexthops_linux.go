package netdev

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Linux's IPv6 route lookup cannot be trusted for routes that share a nexthop object, as FRR's do.
// Each CPU caches one result for the object, which points to the first route that was looked up.
// The answer then names that route's prefix. Once that route is deleted, the answer is "network is
// unreachable" for all the others, until some route is added (inet6_rtm_getroute, rt->from).

// nexthopRoutes is a copy of the main table's routes that have nexthop objects. It is listed
// when it is needed, and again only after a change.
type nexthopRoutes struct {
	mu        sync.Mutex
	requests  *nl.SocketHandle
	changes   *nl.NetlinkSocket
	isCurrent bool
	routes    map[netip.Prefix][]nexthopRoute
}

type nexthopRoute struct {
	bits, metric int
	// gateways have no address if the destination is on the link.
	gateways []Gateway
}

func (r nexthopRoute) isBetterThan(bits, metric int) bool {
	return r.bits > bits || r.bits == bits && r.metric < metric
}

// routeNexthopID is RTA_NH_ID.
const routeNexthopID = 30

func openNexthopRoutes() (*nexthopRoutes, error) {
	requests, err := nl.Subscribe(unix.NETLINK_ROUTE) // to no group
	if err != nil {
		return nil, err
	}
	// A device that goes down takes its nexthops with it, unannounced.
	changes, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_NEXTHOP, unix.RTNLGRP_LINK)
	if err != nil {
		requests.Close()
		return nil, err
	}
	_ = unix.SetsockoptInt(changes.GetFd(), unix.SOL_SOCKET, unix.SO_RCVBUF, 0) // any event means "list again", so the smallest buffer will do
	return &nexthopRoutes{requests: &nl.SocketHandle{Socket: requests}, changes: changes}, nil
}

func (n *nexthopRoutes) close() {
	n.requests.Close()
	n.changes.Close()
}

// lookup returns the best route to an address, with just the gateway to use. That is on one device if ifindex is not zero.
func (n *nexthopRoutes) lookup(to netip.Addr, ifindex int) (best nexthopRoute, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for {
		if _, _, err := unix.Recvfrom(n.changes.GetFd(), nil, unix.MSG_DONTWAIT); err != nil && !errors.Is(err, unix.ENOBUFS) {
			break
		}
		n.isCurrent = false
	}
	if !n.isCurrent {
		if n.routes, err = n.list(); err != nil {
			return best, fmt.Errorf("look up the route to %s: %w", to, err)
		}
		n.isCurrent = true
	}
	for bits := to.BitLen(); bits >= 0 && len(n.routes) > 0; bits-- {
		for _, r := range n.routes[netip.PrefixFrom(to, bits).Masked()] { // by ascending metric
			for _, g := range r.gateways {
				if ifindex == 0 || g.Ifindex == ifindex {
					return nexthopRoute{bits, r.metric, []Gateway{g}}, nil
				}
			}
		}
	}
	return best, ErrNoRoute
}

func (n *nexthopRoutes) list() (map[netip.Prefix][]nexthopRoute, error) {
	gateways, err := n.listNexthops()
	if err != nil || len(gateways) == 0 {
		return nil, err
	}
	header := make([]byte, unix.SizeofRtMsg)
	header[0] = unix.AF_INET6
	messages, err := n.dump("routes", unix.RTM_GETROUTE, header)
	routes := map[netip.Prefix][]nexthopRoute{}
	for _, m := range messages {
		route := nl.DeserializeRtMsg(m.header)
		if through := gateways[m.number(routeNexthopID)]; through != nil && route.Table == unix.RT_TABLE_MAIN && route.Src_len == 0 {
			destination, ok := netip.AddrFromSlice(m.attributes[unix.RTA_DST])
			if !ok {
				destination = netip.IPv6Unspecified()
			}
			prefix := netip.PrefixFrom(destination, int(route.Dst_len))
			routes[prefix] = append(routes[prefix], nexthopRoute{prefix.Bits(), int(m.number(unix.RTA_PRIORITY)), through})
		}
	}
	return routes, err
}

// listNexthops returns the gateways of each object, by its id. A blackhole has none.
func (n *nexthopRoutes) listNexthops() (map[uint32][]Gateway, error) {
	const headerLen, groupMemberLen = 8, 8
	messages, err := n.dump("nexthops", unix.RTM_GETNEXTHOP, make([]byte, headerLen))
	if errors.Is(err, unix.EOPNOTSUPP) { // before Linux 5.3
		return nil, nil
	}
	gateways := map[uint32][]Gateway{}
	for _, m := range messages {
		if ifindex := m.number(unix.NHA_OIF); ifindex != 0 {
			address, _ := netip.AddrFromSlice(m.attributes[unix.NHA_GATEWAY])
			gateways[m.number(unix.NHA_ID)] = []Gateway{{int(ifindex), address}}
		}
	}
	for _, m := range messages {
		id := m.number(unix.NHA_ID)
		for members := m.attributes[unix.NHA_GROUP]; len(members) >= groupMemberLen; members = members[groupMemberLen:] {
			gateways[id] = append(gateways[id], gateways[binary.NativeEndian.Uint32(members)]...)
		}
	}
	return gateways, err
}

type netlinkMessage struct {
	header     []byte
	attributes map[uint16][]byte
}

// number returns 0 for an attribute that is absent.
func (m netlinkMessage) number(attribute uint16) uint32 {
	if value := m.attributes[attribute]; len(value) == 4 {
		return binary.NativeEndian.Uint32(value)
	}
	return 0
}

func (n *nexthopRoutes) dump(what string, request uint16, header []byte) (messages []netlinkMessage, err error) {
	answers, err := dump(what, func() ([][]byte, error) {
		req := &nl.NetlinkRequest{
			NlMsghdr: unix.NlMsghdr{Type: request, Flags: unix.NLM_F_REQUEST | unix.NLM_F_DUMP}, RawData: header,
			Sockets: map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: n.requests},
		}
		return req.Execute(unix.NETLINK_ROUTE, 0)
	})
	for _, answer := range answers {
		attributes, err := nl.ParseRouteAttr(answer[len(header):])
		if err != nil {
			return nil, fmt.Errorf("list %s: %w", what, err)
		}
		m := netlinkMessage{answer[:len(header)], map[uint16][]byte{}}
		for _, a := range attributes {
			m.attributes[a.Attr.Type] = a.Value
		}
		messages = append(messages, m)
	}
	return messages, err
}
