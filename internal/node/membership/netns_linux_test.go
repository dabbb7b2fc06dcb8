package membership

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// With longInterval, no periodic query is sent and no group expires during a test.
var longInterval = Settings{Membership: config.Membership{QueryInterval: time.Hour, QueryResponseInterval: decisecond, LastMemberQueryInterval: decisecond}}

// An end is a network namespace with one end of a veth pair. A thread lives in
// it until the test ends.
type end struct {
	t     *testing.T
	calls chan func()
	link  netlink.Link
	dev   Device
}

func newEnd(t *testing.T) *end {
	e := &end{t: t, calls: make(chan func())}
	go func() {
		runtime.LockOSThread() // never unlocked, so that the thread ends with the goroutine
		for call := range e.calls {
			call()
		}
	}()
	t.Cleanup(func() { close(e.calls) })
	e.do(func() error { return unix.Unshare(unix.CLONE_NEWNET) })
	return e
}

func (e *end) do(f func() error) {
	e.t.Helper()
	result := make(chan error)
	e.calls <- func() { result <- f() }
	expect.NoError(e.t, <-result)
}

func (e *end) sysctl(name string, value int) {
	e.do(func() error { return os.WriteFile("/proc/sys/net/"+name, fmt.Append(nil, value), 0) })
}

func (e *end) setUp(ip4, ip6 netip.Addr) {
	e.sysctl("ipv6/conf/eth0/addr_gen_mode", 1) // no address but ours
	for _, version := range []string{"ipv4/conf/eth0/igmpv2", "ipv4/conf/eth0/igmpv3", "ipv6/conf/eth0/mldv1", "ipv6/conf/eth0/mldv2"} {
		e.sysctl(version+"_unsolicited_report_interval", 10)
	}
	e.do(func() (err error) {
		if e.link, err = netlink.LinkByName("eth0"); err != nil {
			return err
		}
		add := func(a netip.Addr, bits int) error {
			return netlink.AddrAdd(e.link, &netlink.Addr{IPNet: &net.IPNet{IP: a.AsSlice(), Mask: net.CIDRMask(bits, a.BitLen())}, Flags: unix.IFA_F_NODAD})
		}
		return errors.Join(netlink.LinkSetUp(e.link), add(ip4, 24), add(ip6, 64))
	})
	e.dev = Device{Index: e.link.Attrs().Index, MAC: e.link.Attrs().HardwareAddr, MTU: 1500, Up: true, IPv4: ip4, LinkLocal: ip6}
}

func (e *end) awaitCarrier() {
	expect.Eventually(e.t, "the link is up", func() (up bool) {
		e.do(func() error {
			link, err := netlink.LinkByName("eth0")
			up = err == nil && link.Attrs().OperState == netlink.OperUp
			return err
		})
		return up
	})
}

// newPair returns the two ends of a link. The first wins elections.
func newPair(t *testing.T) (router, host *end) {
	testenv.Root(t)
	t.Parallel()
	router, host = newEnd(t), newEnd(t)
	var thread int
	host.do(func() error { thread = unix.Gettid(); return nil })
	router.do(func() error {
		return netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "eth0", TxQLen: -1}, PeerName: "eth0", PeerNamespace: netlink.NsPid(thread), PeerTxQLen: -1})
	})
	router.setUp(v4.self, v6.self)
	host.setUp(v4.host, v6.host)
	router.awaitCarrier()
	host.awaitCarrier()
	return router, host
}

// A member is a host's socket: ipv4.PacketConn or ipv6.PacketConn.
type member interface {
	JoinGroup(*net.Interface, net.Addr) error
	JoinSourceSpecificGroup(_ *net.Interface, group, source net.Addr) error
	LeaveSourceSpecificGroup(_ *net.Interface, group, source net.Addr) error
	ExcludeSourceSpecificGroup(_ *net.Interface, group, source net.Addr) error
	Close() error
}

func (e *end) member(f family) (m member, eth0 *net.Interface) {
	e.do(func() error {
		conn, err := net.ListenUDP(fmt.Sprint("udp", f.pick(4, 6)), nil)
		if err != nil {
			return err
		}
		if m = ipv6.NewPacketConn(conn); f == v4 {
			m = ipv4.NewPacketConn(conn)
		}
		return nil
	})
	e.t.Cleanup(func() { m.Close() })
	return m, &net.Interface{Index: e.dev.Index}
}

func udp(a netip.Addr) net.Addr { return &net.UDPAddr{IP: a.AsSlice()} }

// A recordingQuerier records its events.
type recordingQuerier struct {
	*Querier
	t       *testing.T
	mu      sync.Mutex
	filters map[netip.Addr]Filter
	roles   int
}

func (e *end) start(cfg Settings) *recordingQuerier {
	w := &recordingQuerier{t: e.t, filters: map[netip.Addr]Filter{}}
	events := Events{
		Filter: func(group netip.Addr, f Filter) {
			w.mu.Lock()
			defer w.mu.Unlock()
			if w.filters[group] = f; f.equal(Filter{}) {
				delete(w.filters, group)
			}
		},
		Status: func() {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.roles++
		},
	}
	e.do(func() (err error) {
		w.Querier, err = Start(cfg, e.dev, events, hclog.NewNullLogger())
		return err
	})
	e.t.Cleanup(w.Close)
	return w
}

type groups = map[netip.Addr]Filter

// has reports whether both the events and Groups say want.
func (w *recordingQuerier) has(want groups) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return maps.EqualFunc(w.filters, want, Filter.equal) && maps.EqualFunc(w.Groups(), want, Filter.equal)
}

func (w *recordingQuerier) await(what string, want groups) {
	w.t.Helper()
	expect.Eventually(w.t, what, func() bool { return w.has(want) })
}

func (w *recordingQuerier) awaitRoles(changes int, want Status) {
	w.t.Helper()
	expect.Eventually(w.t, fmt.Sprintf("the status is %+v", want), func() bool {
		w.mu.Lock()
		defer w.mu.Unlock()
		return w.roles >= changes && w.Status() == want
	})
}

// waitForQuiet sleeps until a host has stopped repeating its reports, and a leave has
// taken effect.
func waitForQuiet() { time.Sleep(3 * decisecond) }

// eachVersion runs a test against a Linux host that speaks each version.
func eachVersion(t *testing.T, test func(t *testing.T, f family, older bool, router, host *end)) {
	for name, v := range map[string]struct {
		family
		version int
		older   bool
	}{"IGMPv3": {v4, 3, false}, "IGMPv2": {v4, 2, true}, "MLDv2": {v6, 2, false}, "MLDv1": {v6, 1, true}} {
		t.Run(name, func(t *testing.T) {
			router, host := newPair(t)
			if v.family == v4 {
				host.sysctl("ipv4/conf/eth0/force_igmp_version", v.version)
			} else {
				host.sysctl("ipv6/conf/eth0/force_mld_version", v.version)
			}
			test(t, v.family, v.older, router, host)
		})
	}
}

// inject sends frames as they are.
func (e *end) inject(frames ...[]byte) {
	e.do(func() error {
		s, err := openSocket(e.dev.Index)
		if err != nil {
			return err
		}
		defer s.close()
		for _, frame := range frames {
			err = errors.Join(err, s.write(frame))
		}
		return err
	})
}
