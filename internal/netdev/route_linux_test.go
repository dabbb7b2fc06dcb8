package netdev

import (
	"errors"
	"net"
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
)

func TestNoRouteIsToldFromAFailedLookup(t *testing.T) {
	testenv.Root(t)
	var namespaces netns.Set
	defer namespaces.Close()
	var s *Stack
	expect.NoError(t, expect.Value(namespaces.New())(t).Do(func() (err error) { s, err = OpenStack(); return err }))
	defer s.Close()

	to := netip.MustParseAddr("2001:db8::1")
	for _, kind := range []int{unix.RTN_UNSPEC, unix.RTN_UNREACHABLE, unix.RTN_PROHIBIT, unix.RTN_BLACKHOLE, unix.RTN_THROW} {
		if kind != unix.RTN_UNSPEC {
			expect.NoError(t, s.netlink.RouteReplace(&netlink.Route{Dst: netlink.NewIPNet(net.IP(to.AsSlice())), Type: kind}))
		}
		if _, err := s.LookupRoute(to, 0); !errors.Is(err, ErrNoRoute) {
			t.Errorf("a route of type %d gives %v", kind, err)
		}
	}

	// With no file descriptor to spare, a Stack that has no socket cannot ask.
	var limit unix.Rlimit
	expect.NoError(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &limit))
	expect.NoError(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Max: limit.Max}))
	_, err := (&Stack{netlink: new(netlink.Handle)}).LookupBestRoute(to, []int{1})
	expect.NoError(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &limit))
	expect.Error(t, err, "look up the route to 2001:db8::1", "too many open files")
}
