//go:build linux

package cabled_test

import (
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// These tests have a node share its machine with listeners, filters and faults.

// pair is sender - a - b - listener, with a range from each node.
type pair struct {
	*testnet.Network
	a, b *testnet.Node
}

func newPair(t *testing.T, datapath forward.Datapath, prepare string, flags ...string) *pair {
	p := &pair{Network: bfdNetwork(t)}
	p.Machine("a").Run(t, "ip address add 192.0.2.10/24 dev lan\n%s", prepare)
	p.a, p.b = p.Machine("a").StartNode(datapath, flags...), p.Machine("b").StartNode(datapath, flags...)
	p.Apply(t, strings.Replace(bfdTopology, "239.1.1.1", "224.0.0.0/4", 1))
	p.awaitLink(t)
	return p
}

func (p *pair) awaitLink(t *testing.T) {
	t.Helper()
	p.AwaitSessions(t, "a", "b")
	p.a.AwaitTrees(t)
}

const listener = "listener:eth0"

func TestTheRouterAndItsGuestsHearWhatARangeCovers(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		p := newPair(t, datapath, "")
		p.Machine("a").Run(t, "ip link add guest link lan type macvlan")
		p.Move(t, "a:guest", "guest")
		p.Machine("guest").Address(t, "guest", "192.0.2.11/24")
		s := p.Stream(t, "224.0.1.129", "sender:eth0", "a:lan", "guest:guest", listener)
		expect.Eventually(t, "the macvlan's own filter has the group", func() bool {
			expect.NoError(t, s.Send(t.Context(), 1, 0))
			s.Lossless(t, "a:lan", listener)
			time.Sleep(harness.StrayWait)
			return s.Receivers["guest:guest"].Tally().Distinct > 0
		})
		s.Deliver(t, 100, "a:lan", "guest:guest", listener)
		expect.NoError(t, ipv4.NewPacketConn(s.Conn).SetMulticastTTL(1))
		s.Deliver(t, 100, "a:lan", "guest:guest")
	})
}

func TestAnOperatorsFiltersApply(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		datapath      forward.Datapath
		before, after string
	}{
		"kernel, qdisc first": {forward.Kernel, "tc qdisc add dev lan ingress", ""},
		"kernel, node first":  {forward.Kernel, "", "tc qdisc add dev lan ingress"},
		"socket, qdisc first": {forward.Socket, "tc qdisc add dev lan ingress", ""},
		"socket, node first":  {forward.Socket, "", "tc qdisc replace dev lan clsact"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t, c.datapath, c.before, keepFlag)
			// In classic BPF: drop 239.6.6.6, accept 239.7.7.7 outright, and pass on the rest.
			p.Machine("a").Run(t, "%s\ntc filter add dev lan ingress protocol ip bpf da bytecode '%s'", c.after,
				"6,32 0 0 30,21 0 1 4010149382,6 0 0 2,21 0 1 4010215175,6 0 0 0,6 0 0 4294967295")
			dropped := p.Stream(t, "239.6.6.6", "sender:eth0", listener)
			expect.Eventually(t, "the filter applies", func() bool {
				before := dropped.Receivers[listener].Tally().Distinct
				expect.NoError(t, dropped.Send(t.Context(), 1, harness.StrayWait))
				return dropped.Receivers[listener].Tally().Distinct == before
			})
			dropped.Deliver(t, 100)
			p.Stream(t, "239.7.7.7", "sender:eth0", listener).Deliver(t, 100, listener)
			passed := p.Stream(t, "239.1.1.1", "sender:eth0", listener)
			passed.Deliver(t, 100, listener)
			if c.datapath == forward.Socket {
				return
			}

			stop := harness.SendInBackground(t, passed.Sender)
			p.a.Kill()
			dropped.Deliver(t, 10)
			p.a.Start(t)
			stop()
			passed.Lossless(t, listener)
			signalNode(t, p.a, syscall.SIGINT)
			<-p.a.Exited()
			left := p.Machine("a").Run(t, "tc filter show dev lan ingress; ip link show lan")
			if strings.Contains(left, "mrh-nos") || !strings.Contains(left, "bytecode") {
				t.Errorf("the device is left as\n%s", left)
			}
		})
	}
}

func TestAnInterfaceThatCannotBeAttachedHarmsNoOther(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		p := newPair(t, datapath, "", keepFlag)
		p.a.Set(t, harness.Update("/mrh/interfaces/interface[name=late]/config", `{"role":"customer","may-be-absent":true}`))
		// A shared block keeps out the socket datapath's filter, and another node's lock keeps out either datapath.
		p.Cable("a:spare", "guest:eth0")
		p.Machine("guest").Address(t, "eth0", "192.0.2.11/24")
		mend, cause := func() { p.Machine("a").Run(t, "tc qdisc del dev late clsact") }, "shared tc block"
		p.Machine("a").Run(t, "tc qdisc add dev spare ingress_block 7 clsact")
		if datapath == forward.Kernel {
			var other *netdev.Hook
			expect.NoError(t, p.Machine("a").Device("spare", func(link netlink.Link) (err error) { other, err = netdev.NewHook(link.Attrs().Index); return err }))
			mend, cause = other.Leave, "another mrh-nos node"
		}
		p.Machine("a").Run(t, "ip link set spare down name late; ip link set late up")
		late := func() *gen.Mrh_Mrh_Interfaces_Interface_State {
			return p.a.Get(t, "/mrh/interfaces").GetInterfaces().GetInterface("late").GetState()
		}
		check := func() {
			t.Helper()
			expect.Eventually(t, "the interface has a reason", func() bool { return strings.Contains(late().GetReason(), cause) })
			expect.Named(t, "status", late().OperStatus, gen.Mrh_OperStatus_down)
			p.a.Set(t, harness.Update("/mrh/node/config/cache-size", "1000"))
			p.awaitLink(t)
			p.Stream(t, "239.1.1.1", "sender:eth0", listener).Deliver(t, 100, listener)
		}
		check()
		p.a.Stop()
		p.a.Start(t)
		check()
		mend()
		expect.Eventually(t, "the interface is up", func() bool { return late().OperStatus == gen.Mrh_OperStatus_up })
		p.Stream(t, "239.1.1.2", "guest:eth0", listener).Deliver(t, 100, listener)
	})
}

func TestALogThatNobodyReadsStopsNothing(t *testing.T) {
	t.Parallel()
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		p := newPair(t, datapath, "")
		p.a.Stop()
		fifo := filepath.Join(harness.Dir(t), "log")
		expect.NoError(t, unix.Mkfifo(fifo, 0o600))
		unread := expect.Value(unix.Open(fifo, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0))(t)
		for err := error(nil); err == nil; {
			_, err = unix.Write(unread, make([]byte, 4096))
		}
		startWith(t, p.a, func(command []string) []string {
			return append([]string{"sh", "-c", `exec "$@" 2>"$0"`, fifo}, command...)
		})
		p.awaitLink(t)
		s := p.Stream(t, "239.1.1.1", "sender:eth0", listener)
		expect.NoError(t, ipv4.NewPacketConn(s.Conn).SetMulticastTTL(1)) // the datapath logs that
		s.Deliver(t, 10)
		p.Stream(t, "239.1.1.2", "sender:eth0", listener).Deliver(t, 100, listener)
		expect.Eventually(t, "lines are dropped", func() bool {
			for range 100 {
				signalNode(t, p.a, syscall.SIGHUP) // each is logged
				time.Sleep(100 * time.Microsecond) // or the signals would merge into one
			}
			return p.a.Get(t, "/mrh/node/state").GetNode().GetState().GetDroppedLogLines() > 0
		})
		expect.NoError(t, unix.Close(unread)) // and now each write fails
		p.Stream(t, "239.1.1.3", "sender:eth0", listener).Deliver(t, 100, listener)
		p.awaitLink(t)
	})
}
