package netdev

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/base/thread"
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

func TestRoutesThatShareANexthopObjectAreEachFound(t *testing.T) {
	testenv.Root(t)
	testenv.Tool(t, "ip")
	var namespaces netns.Set
	defer namespaces.Close()
	for _, compatMode := range []string{"0", "1"} {
		ns := expect.Value(namespaces.New())(t)
		expect.NoError(t, ns.Sysctl("ipv4/nexthop_compat_mode", compatMode))
		run := func(script string) {
			expect.NoError(t, ns.Do(func() error {
				if out, err := exec.Command("sh", "-ec", script).CombinedOutput(); err != nil {
					return fmt.Errorf("%w: %s", err, out)
				}
				return nil
			}))
		}
		run(`ip link add v0 index 10 type veth peer name v1 index 11; ip link set v0 up; ip link set v1 up
			ip nexthop add id 1 via fe80::1 dev v0; ip nexthop add id 2 via fe80::2 dev v1; ip nexthop add id 3 group 2
			for id in 1 3; do
				ip route add 2001:db8:$id::1 nhid $id metric 7; ip route add 2001:db8:$id::2 nhid $id metric 8; ip route add 2001:db8:$id::/64 nhid $id metric 9
			done`)
		var s *Stack
		expect.NoError(t, ns.Do(func() (err error) { s, err = OpenStack(); return err }))
		defer s.Close()
		thread.Run(func() {
			var cpus, one unix.CPUSet // the kernel's cache is for each CPU
			_ = unix.SchedGetaffinity(0, &cpus)
			for cpu := 0; one.Count() == 0; cpu++ {
				if cpus.IsSet(cpu) {
					one.Set(cpu)
				}
			}
			_ = unix.SchedSetaffinity(0, &one)
			find := func(to string, ifindex int) string {
				gateway, err := s.LookupRoute(netip.MustParseAddr(to), ifindex)
				bits, metric, prefixErr := s.LookupPrefix(netip.MustParseAddr(to), ifindex)
				if err = errors.Join(err, prefixErr); errors.Is(err, ErrNoRoute) {
					return "none"
				}
				return fmt.Sprint(gateway, bits, metric, err)
			}
			find("2001:db8:1::1", 0)
			find("2001:db8:3::1", 0)
			for _, change := range []string{"true", "ip route del 2001:db8:1::1; ip route del 2001:db8:3::1"} {
				run(change)
				expect.Equal(t,
					[]string{find("2001:db8:1::2", 0), find("2001:db8:1::3", 10), find("2001:db8:1::2", 11), find("2001:db8:3::2", 0), find("2001:db8:4::2", 0)},
					[]string{"{10 fe80::1} 128 8 <nil>", "{10 fe80::1} 64 9 <nil>", "none", "{11 fe80::2} 128 8 <nil>", "none"})
			}
			run("ip route del 2001:db8:1::2")
			expect.Equal(t, find("2001:db8:1::2", 0), "{10 fe80::1} 64 9 <nil>")
		})
	}
}
