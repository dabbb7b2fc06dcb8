package netdev

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// ErrNoRoute is the kernel's answer that an address cannot be reached. Any other error
// of a lookup says nothing about the routes.
var ErrNoRoute = errors.New("no route")

// noRouteErrors are the answers for no route at all, and for a route or rule of the
// types unreachable, prohibit and blackhole.
var noRouteErrors = []error{unix.ENETUNREACH, unix.EHOSTUNREACH, unix.EACCES, unix.EINVAL}

// errUnreachable is the one ErrNoRoute that may be wrong, as nexthops_linux.go explains.
var errUnreachable = fmt.Errorf("%w", ErrNoRoute)

func (s *Stack) getRoute(to netip.Addr, options netlink.RouteGetOptions) (netlink.Route, error) {
	if !to.IsValid() {
		return netlink.Route{}, ErrNoRoute
	}
	routes, err := s.netlink.RouteGetWithOptions(to.AsSlice(), &options)
	switch {
	case err == nil && len(routes) > 0:
		return routes[0], nil
	case errors.Is(err, unix.ENETUNREACH):
		return netlink.Route{}, errUnreachable
	case err == nil || slices.ContainsFunc(noRouteErrors, func(e error) bool { return errors.Is(err, e) }):
		return netlink.Route{}, ErrNoRoute
	}
	return netlink.Route{}, fmt.Errorf("look up the route to %s: %w", to, err)
}

// LookupRoute returns the kernel's gateway toward an IPv6 address, through one device
// if ifindex is not zero. An address on the link is its own gateway.
func (s *Stack) LookupRoute(to netip.Addr, ifindex int) (Gateway, error) {
	route, err := s.getRoute(to, netlink.RouteGetOptions{OifIndex: ifindex})
	if errors.Is(err, errUnreachable) {
		var listed nexthopRoute
		if listed, err = s.nexthopRoutes.lookup(to, ifindex); err == nil {
			return Gateway{listed.gateways[0].Ifindex, cmp.Or(listed.gateways[0].Address, to)}, nil
		}
	}
	if err != nil {
		return Gateway{}, err
	}
	if ifindex != 0 && route.LinkIndex != ifindex {
		return Gateway{}, ErrNoRoute
	}
	if via, ok := netip.AddrFromSlice(route.Gw); ok {
		to = via
	}
	return Gateway{route.LinkIndex, to}, nil
}

// LookupPrefix returns the prefix length and the metric of the route that LookupRoute follows.
func (s *Stack) LookupPrefix(to netip.Addr, ifindex int) (bits, metric int, err error) {
	route, err := s.getRoute(to, netlink.RouteGetOptions{OifIndex: ifindex, FIBMatch: true})
	if err != nil && !errors.Is(err, errUnreachable) {
		return 0, 0, err
	}
	if route.Dst != nil {
		bits, _ = route.Dst.Mask.Size()
	}
	isPlausible := err == nil && (bits == 0 || route.Dst.Contains(to.AsSlice()))
	if isPlausible && bits == to.BitLen() {
		return bits, route.Priority, nil
	}
	// The answer may be about another route of the same nexthop object.
	switch listed, listErr := s.nexthopRoutes.lookup(to, ifindex); {
	case listErr == nil && (!isPlausible || listed.isBetterThan(bits, route.Priority)):
		return listed.bits, listed.metric, nil
	case listErr != nil && !errors.Is(listErr, ErrNoRoute):
		return 0, 0, listErr
	}
	return bits, route.Priority, err
}

// LookupBestRoute returns the gateway of the route that the kernel would choose if only
// these devices existed: that with the longest prefix, then the lowest metric.
func (s *Stack) LookupBestRoute(to netip.Addr, devices []int) (Gateway, error) {
	chosen, longest, lowest := 0, -1, 0
	for _, ifindex := range devices {
		switch bits, metric, err := s.LookupPrefix(to, ifindex); {
		case errors.Is(err, ErrNoRoute):
		case err != nil:
			return Gateway{}, err
		case bits > longest || bits == longest && metric < lowest:
			chosen, longest, lowest = ifindex, bits, metric
		}
	}
	if chosen == 0 {
		return Gateway{}, ErrNoRoute
	}
	return s.LookupRoute(to, chosen)
}
