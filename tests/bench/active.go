//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sync/errgroup"

	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
)

const (
	activePort = traffic.Port + 1
	// joinsPerSocket fit in a socket's option memory.
	joinsPerSocket = 200
)

// activeGroups are thousands of groups, each with a listener at one site. They share their sockets,
// so a datagram's payload is its group.
type activeGroups struct {
	ctx     context.Context
	cancel  context.CancelFunc
	lab     *lab.Running
	sites   []string
	next    netip.Addr
	running errgroup.Group
	sockets []io.Closer

	mu      sync.Mutex
	arrived map[netip.Addr]int
}

// newActiveGroups starts with none. Close it even after an error.
func newActiveGroups(ctx context.Context, l *lab.Running, sites []string) (*activeGroups, error) {
	a := &activeGroups{lab: l, sites: sites, next: netip.MustParseAddr("239.100.0.0"), arrived: map[netip.Addr]int{}}
	a.ctx, a.cancel = context.WithTimeout(ctx, 5*time.Minute)
	for _, site := range sites {
		conn, err := a.socket(l.HostOf(site).Namespace, activePort)
		if err != nil {
			return a, err
		}
		go a.count(conn)
	}
	return a, nil
}

func (a *activeGroups) close() error {
	a.cancel()
	err := a.running.Wait()
	for _, s := range a.sockets {
		err = errors.Join(err, s.Close())
	}
	return err
}

func (a *activeGroups) socket(host netns.Namespace, port int) (conn *net.UDPConn, err error) {
	if err := host.Do(func() error { conn, err = net.ListenUDP("udp4", &net.UDPAddr{Port: port}); return err }); err != nil {
		return nil, err
	}
	a.sockets = append(a.sockets, conn)
	return conn, ipv4.NewPacketConn(conn).SetMulticastTTL(traffic.TTL)
}

func (a *activeGroups) count(conn *net.UDPConn) {
	var group [4]byte
	for {
		if _, err := conn.Read(group[:]); err != nil {
			return
		}
		a.mu.Lock()
		a.arrived[netip.AddrFrom4(group)]++
		a.mu.Unlock()
	}
}

// open joins n new groups, and returns a socket on the host that is to send to them.
func (a *activeGroups) open(host string, n int) (*net.UDPConn, []netip.Addr, error) {
	groups := groupsFrom(a.next, n)
	a.next = groups[n-1].Next()
	for i, some := range slices.Collect(slices.Chunk(groups, min(n/len(a.sites)+1, joinsPerSocket))) {
		conn, err := joinAll(a.lab.HostOf(a.sites[i%len(a.sites)]), some)
		if err != nil {
			return nil, nil, err
		}
		a.sockets = append(a.sockets, conn)
	}
	ns, err := a.lab.Namespace(host)
	if err != nil {
		return nil, nil, err
	}
	sender, err := a.socket(ns, 0)
	return sender, groups, err
}

func joinAll(host *lab.Host, groups []netip.Addr) (conn net.PacketConn, err error) {
	if err := host.Namespace.Sysctl("ipv4/igmp_max_memberships", fmt.Sprint(joinsPerSocket)); err != nil {
		return nil, err
	}
	err = host.Namespace.Do(func() error {
		if conn, err = net.ListenPacket("udp4", ":0"); err != nil {
			return err
		}
		for _, group := range groups {
			if err := ipv4.NewPacketConn(conn).JoinGroup(nil, &net.UDPAddr{IP: group.AsSlice()}); err != nil {
				return errors.Join(err, conn.Close())
			}
		}
		return nil
	})
	return conn, err
}

func sendTo(sender *net.UDPConn, group netip.Addr) error {
	_, err := sender.WriteToUDPAddrPort(group.AsSlice(), netip.AddrPortFrom(group, activePort))
	return err
}

// add has a host send a datagram a second to each of n more groups, and returns once all arrive.
func (a *activeGroups) add(host string, n int) error {
	sender, groups, err := a.open(host, n)
	if err != nil {
		return err
	}
	a.running.Go(func() error {
		const batch = 50
		ticker := time.NewTicker(time.Second * batch / time.Duration(n))
		defer ticker.Stop()
		for i := 0; a.ctx.Err() == nil; i++ {
			if err := sendTo(sender, groups[i%n]); err != nil {
				return err
			}
			if i%batch == 0 {
				<-ticker.C
			}
		}
		return nil
	})
	return a.await(groups, 3)
}

func (a *activeGroups) await(groups []netip.Addr, datagrams int) error {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(100 * time.Millisecond) {
		a.mu.Lock()
		i := slices.IndexFunc(groups, func(group netip.Addr) bool { return a.arrived[group] < datagrams })
		a.mu.Unlock()
		if i < 0 {
			return nil
		} else if time.Now().After(deadline) || a.ctx.Err() != nil {
			return fmt.Errorf("the group %s does not arrive", groups[i])
		}
	}
}
