//go:build linux

package cabled_test

import (
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/netdev"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// On a running node, a neighbor's timer soon has the tables read anyway, which would hide an
// event that was missed. On this machine nothing happens but the commands.
func TestOnlyWhatCanChangeForwardingHasTheTablesRead(t *testing.T) {
	testenv.Long(t, "it waits for silence")
	m := testnet.New(t).Machine("router")
	expect.NoError(t, m.Sysctl("ipv4/nexthop_compat_mode", "0"))
	m.Run(t, `ip link add core index 10 type veth peer lan index 11
		for d in core lan; do ip link set $d addrgenmode none; ip link set $d up; done
		ip nexthop add id 1 via fe80::1 dev core; ip nexthop add id 2 via fe80::2 dev core
		ip nexthop add id 9 group 1/2; ip route add 2001:db8::/64 nhid 9`)
	expect.Eventually(t, "the kernel has announced both carriers", func() bool {
		return strings.Count(m.Run(t, "ip link show type veth"), "state UP") == 2
	})
	var w *netdev.Watcher
	expect.NoError(t, m.Do(func() (err error) { w, err = netdev.OpenWatcher(); return err }))
	defer w.Close()
	w.Focus([]int{10}, []int{11})
	changesWithin := func(d time.Duration) bool {
		select {
		case <-w.Changes():
			return true
		case <-time.After(d):
			return false
		}
	}
	const silence = 200 * time.Millisecond
	for changesWithin(silence) {
	}
	m.Run(t, `ip neigh add 192.0.2.1 dev core lladdr 02:00:00:00:00:01
		ip neigh del 192.0.2.1 dev core; ip neigh add fe80::9 dev lan lladdr 02:00:00:00:00:01
		ip route add 192.0.2.0/24 dev core`)
	expect.Named(t, "a change for unrelated events", changesWithin(silence), false)

	for _, command := range []string{
		"ip nexthop del id 1",
		"ip nexthop replace id 2 via fe80::3 dev core",
		"ip -6 rule add to 2001:db8::2 prohibit",
		"ip neigh add fe80::9 dev core lladdr 02:00:00:00:00:01",
		"sh -c 'echo 1 > /proc/sys/net/ipv6/conf/core/ignore_routes_with_linkdown'",
	} {
		m.Run(t, "%s", command)
		expect.Named(t, "a change for "+command, changesWithin(expect.Timeout), true)
		for changesWithin(silence) {
		}
	}
}
