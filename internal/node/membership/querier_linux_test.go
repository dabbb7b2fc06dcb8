package membership

import (
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

func TestJoinAndLeave(t *testing.T) {
	eachVersion(t, func(t *testing.T, f family, older bool, router, host *end) {
		q := router.start(longInterval)
		m, eth0 := host.member(f)
		expect.NoError(t, m.JoinGroup(eth0, udp(f.group)))
		q.await("the host has joined", groups{f.group: anySource})
		if !older {
			expect.NoError(t, m.ExcludeSourceSpecificGroup(eth0, udp(f.group), udp(nth(f.src, 1))))
			q.await("a source is excluded", groups{f.group: {Exclude: true, Sources: f.sources(1)}})
		}
		m.Close()
		q.await("the host has left", nil)
		expect.Equal(t, q.Status(), Status{IGMPQuerier: true, MLDQuerier: true})
	})
}

func TestSourceSpecificJoinAndLeave(t *testing.T) {
	eachVersion(t, func(t *testing.T, f family, older bool, router, host *end) {
		q := router.start(longInterval)
		m, eth0 := host.member(f)
		for _, s := range f.sources(2, 1) {
			expect.NoError(t, m.JoinSourceSpecificGroup(eth0, udp(f.ssm), udp(s)))
		}
		if older { // such a host cannot name the sources
			q.await("the host has joined for any source", groups{f.ssm: {Exclude: true}})
			return
		}
		q.await("the host has joined", groups{f.ssm: {Sources: f.sources(1, 2)}})
		expect.NoError(t, m.LeaveSourceSpecificGroup(eth0, udp(f.ssm), udp(nth(f.src, 1))))
		q.await("one source is left", groups{f.ssm: {Sources: f.sources(2)}})
		m.Close()
		q.await("the host has left", nil)
	})
}

// The host has joined before the querier starts, so it answers one query for all.
func TestThousandGroups(t *testing.T) {
	eachVersion(t, func(t *testing.T, f family, _ bool, router, host *end) {
		want := groups{}
		var members []member
		for range 50 {
			m, eth0 := host.member(f)
			members = append(members, m)
			for range 20 { // a socket's default limit
				group := nth(f.group, len(want))
				expect.NoError(t, m.JoinGroup(eth0, udp(group)))
				want[group] = anySource
			}
		}
		waitForQuiet()
		q := router.start(longInterval)
		q.await("all are joined", want)
		for _, m := range members {
			m.Close()
		}
		q.await("all are left", nil)
	})
}

func TestHostAnswersAnothersLeave(t *testing.T) {
	eachVersion(t, func(t *testing.T, f family, _ bool, router, host *end) {
		cfg := longInterval
		cfg.LastMemberQueryInterval = 3 * decisecond
		q := router.start(cfg)
		m, eth0 := host.member(f)
		expect.NoError(t, m.JoinGroup(eth0, udp(f.group)))
		waitForQuiet()
		unanswered := nth(f.group, 1)
		host.inject(f.frame(f.high, f.body(record{kind: toExclude, group: unanswered})))
		q.await("both are joined", groups{f.group: anySource, unanswered: anySource})
		for _, group := range []netip.Addr{f.group, unanswered} {
			host.inject(f.frame(f.high, f.body(record{kind: toInclude, group: group})))
		}
		q.await("only the host's group is left", groups{f.group: anySource})
	})
}

// Such a burst overflows the socket buffer that a default kernel allows without
// privilege, so it must fit in the ring.
func TestBurstWithASmallBuffer(t *testing.T) {
	router, host := newPair(t)
	q := router.start(longInterval)
	expect.NoError(t, q.socket.conn.Control(func(fd uintptr) {
		expect.NoError(t, unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, 212992))
	}))
	want := groups{}
	for _, f := range []family{v4, v6} { // the ring wraps
		var burst [][]byte
		for i := range hostGroups {
			group := nth(f.group, i)
			burst = append(burst, f.frame(f.high, f.body(record{kind: isExclude, host: olderHost, group: group})))
			want[group] = anySource
		}
		func() {
			q.mu.Lock() // holds up the events
			defer q.mu.Unlock()
			host.inject(burst...)
		}()
		q.await("all are joined", want)
	}
}

func TestReportsLostToAFullRingAreCounted(t *testing.T) {
	router, host := newPair(t)
	q := router.start(longInterval)
	var burst [][]byte
	for i := range ringSlots + 1000 {
		burst = append(burst, v4.frame(v4.high, v4.body(record{kind: isExclude, host: olderHost, group: nth(v4.group, i)})))
	}
	func() {
		q.mu.Lock() // holds up the reading
		defer q.mu.Unlock()
		host.inject(burst...)
	}()
	expect.Eventually(t, "each report has joined or is counted", func() bool {
		refused := int(q.Status().RefusedReports)
		return refused > 0 && refused+len(q.Groups()) >= len(burst)
	})
}

func TestSocketFilter(t *testing.T) {
	router, host := newPair(t)
	q := router.start(longInterval)
	want := groups{}
	for _, f := range []family{v4, v6} {
		join := func(n int) []byte { return f.frame(f.high, f.body(record{kind: toExclude, group: nth(f.group, n)})) }
		router.inject(join(1))
		host.inject(slices.Insert(join(2), 2*macLen, 0x81, 0, 0, 7))
		host.inject(slices.Concat(testMAC, join(3)[macLen:])) // for another host
		host.inject(fixChecksums(slices.Replace(join(4), ethernetLen+int(f.pick(9, 40)), ethernetLen+int(f.pick(10, 41)), unix.IPPROTO_UDP)))
		host.inject(join(5))
		host.inject(slices.Insert(join(6), 2*macLen, 0x81, 0, 0xa0, 0)) // priority 5, VLAN 0
		want[nth(f.group, 5)], want[nth(f.group, 6)] = anySource, anySource
	}
	q.await("only the joins on this LAN count", want)
	expect.Equal(t, q.Status().RefusedReports, 0)
}

func TestTwoQueriers(t *testing.T) {
	a, b := newPair(t)
	loser := b.start(longInterval)
	shortInterval := longInterval
	shortInterval.QueryInterval = time.Second
	winner := a.start(shortInterval)
	loser.awaitRoles(1, Status{})
	expect.Equal(t, winner.Status(), Status{IGMPQuerier: true, MLDQuerier: true})
	winner.Close()
	// Its own interval would keep it waiting for two hours.
	loser.awaitRoles(2, Status{IGMPQuerier: true, MLDQuerier: true})
}

func TestDeviceGoesDownAndUp(t *testing.T) {
	router, host := newPair(t)
	q := router.start(longInterval)
	for round := range 2 {
		router.do(func() error { return netlink.LinkSetDown(router.link) })
		router.dev.Up = false
		q.Update(longInterval, router.dev)
		expect.Equal(t, q.Status(), Status{})
		if round == 1 { // a querier may also start on a device that is down
			q.Close()
			q = router.start(longInterval)
		}
		want := groups{}
		for _, f := range []family{v4, v6} {
			m, eth0 := host.member(f)
			expect.NoError(t, m.JoinGroup(eth0, udp(nth(f.group, round))))
			for n := range round + 1 {
				want[nth(f.group, n)] = anySource
			}
		}
		waitForQuiet()
		router.do(func() error { return netlink.LinkSetUp(router.link) })
		router.awaitCarrier()
		host.awaitCarrier()
		router.dev.Up = true
		q.Update(longInterval, router.dev)
		q.await("the joins made meanwhile are known", want)
	}
}

func TestStaticJoinsAreSynchronous(t *testing.T) {
	router, _ := newPair(t)
	cfg := longInterval
	cfg.StaticJoins = []config.StaticJoin{{Group: v4.group}}
	q := router.start(cfg)
	expect.Equal(t, q.has(groups{v4.group: anySource}), true)

	cfg.StaticJoins = []config.StaticJoin{{Group: v6.ssm, Sources: v6.sources(2, 1)}}
	want := groups{v6.ssm: {Sources: v6.sources(1, 2)}}
	q.Update(cfg, router.dev)
	expect.Equal(t, q.has(want), true)

	q.Close()
	q.Update(longInterval, router.dev)
	expect.Equal(t, q.has(want), true)
}

func TestEventsMayCallStatusAndGroups(t *testing.T) {
	router, _ := newPair(t)
	var q *Querier
	var seen groups
	status := Status{IGMPQuerier: true}
	events := Events{Filter: func(netip.Addr, Filter) { seen = q.Groups() }, Status: func() { status = q.Status() }}
	router.do(func() (err error) {
		q, err = Start(longInterval, router.dev, events, hclog.NewNullLogger())
		return err
	})
	defer q.Close()
	router.dev.Up = false
	q.Update(Settings{Membership: config.Membership{StaticJoins: []config.StaticJoin{{Group: v4.group}}}}, router.dev)
	expect.Equal(t, seen, groups{v4.group: anySource}, cmpOptions)
	expect.Equal(t, status, Status{})
}

func TestStartRefusesABadDevice(t *testing.T) {
	router, _ := newPair(t)
	for cause, dev := range map[string]Device{"not an Ethernet": {Index: 1}, "no such device": {Index: 99, MAC: testMAC}} {
		router.do(func() error {
			if _, err := Start(longInterval, dev, Events{}, hclog.NewNullLogger()); err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("got %v, want an error that says %q", err, cause)
			}
			return nil
		})
	}
}

func TestInUserNamespace(t *testing.T) {
	testenv.Root(t)
	t.Parallel()
	cmd := exec.Command(os.Args[0], "-test.run=^TestThousandGroups$", "-test.v")
	self := []syscall.SysProcIDMap{{Size: 1}}
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWUSER | unix.CLONE_NEWNET, UidMappings: self, GidMappings: self}
	if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS: TestThousandGroups/MLDv1") {
		t.Fatalf("%v\n%s", err, out)
	}
}
