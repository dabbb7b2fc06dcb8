//go:build linux

package node

import (
	"context"
	"net/netip"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/bfd"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
)

// These are the parts of a node that need privileges. Unit tests have them in memory.

// networkStack is the methods of netdev.Stack that a node uses.
type networkStack interface {
	Devices() (map[string]netdev.Device, error)
	Neighbors() (map[netdev.Gateway]netdev.Neighbor, error)
	LookupRoute(to netip.Addr, ifindex int) (netdev.Gateway, error)
	LookupPrefix(to netip.Addr, ifindex int) (bits, metric int, err error)
	LookupBestRoute(to netip.Addr, devices []int) (netdev.Gateway, error)
	FindOnLink(context.Context, netdev.OnLinkQuery) (netdev.Gateway, error)
	HasLostCarrier(ifindex int) bool
	Solicit(netdev.Gateway) error
	Probe(netdev.Gateway) error
}

// watcher is the methods of netdev.Watcher that a node uses.
type watcher interface {
	Focus(core, customer []int)
	Changes() <-chan struct{}
}

// monitor is the methods of bfd.Monitor.
type monitor interface {
	Inherit()
	Configure(map[bfd.Neighbor]bfd.Settings) error
	Reports() map[bfd.Neighbor]bfd.Report
	Close(forwardingGoesOn bool)
}

// engine is the methods of forward.Engine that a node uses.
type engine interface {
	Reserve(ifindex int) error
	Unreserve()
	Install(forward.State) (unattached map[string]error, err error)
	SetRepairs(forward.Repairs) error
	SetFilter(name string, group netip.Addr, f membership.Filter)
	ClearFilters(name string)
	SendProbe(t *fib.Tree, flow fib.Flow, id uint64)
	CountDrops(reason fib.Drop, n int)
	SweepFlows(now time.Time) (changed []netdev.FlowEnd, err error)
	NewLAN(ifindex int, reach func(fib.Flow) lan.Reach) *forward.LAN
	PostponeAttaching()
	ResumeAttaching()
	StopHeartbeat()
	Leave()
	Detach()
	Close()

	IsStalled() bool
	Datapath() (forward.Datapath, string)
	KernelRefusal(routingType uint8) error
	Stats() (*forward.Stats, error)
	Sent(fib.Port) (netdev.Traffic, error)
	Repaired(fib.Port) uint64
	Entered(fib.Range) netdev.Traffic
	PayloadMTU(*fib.Tree) int
	Flows() (map[netdev.FlowEnd]forward.FlowTraffic, error)
	Probes() []forward.Probe
	NewProbes() <-chan struct{}
}
