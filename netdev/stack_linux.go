package netdev

import (
	"context"
	"net/netip"

	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// A Device is a Linux network device.
type Device struct {
	Name     string
	Index    int
	MTU      int
	Ethernet bool
	MAC      MAC
	// Up is true if the device is enabled and has a carrier.
	Up        bool
	Addresses []netip.Addr
}

type (
	// A Gateway is where a packet is handed over: an address on a device's link.
	Gateway netdev.Gateway
	// A Neighbor is an entry of the kernel's neighbor table.
	Neighbor netdev.Neighbor
	// An OnLinkQuery asks which machine on a device's link has an address.
	OnLinkQuery netdev.OnLinkQuery
)

var (
	// ErrNoRoute is the kernel's answer that an address cannot be reached.
	ErrNoRoute = netdev.ErrNoRoute
	// ErrNoAnswer says that no machine answered an OnLinkQuery in time.
	ErrNoAnswer = netdev.ErrNoAnswer
)

// A Stack asks the kernel's network stack what it knows.
type Stack struct{ inner *netdev.Stack }

// OpenStack connects to the stack of the current network namespace.
func OpenStack() (*Stack, error) {
	inner, err := netdev.OpenStack()
	if err != nil {
		return nil, err
	}
	return &Stack{inner}, nil
}

// Close releases the connection.
func (s *Stack) Close() { s.inner.Close() }

// Devices returns every device by name.
func (s *Stack) Devices() (map[string]Device, error) {
	all, err := s.inner.Devices()
	if err != nil {
		return nil, err
	}
	devices := make(map[string]Device, len(all))
	for name, d := range all {
		if d.Layer3 {
			d.MAC = MAC{}
		}
		devices[name] = Device{d.Name, d.Index, d.MTU, d.Ethernet, d.MAC, d.Up, d.Addresses}
	}
	return devices, nil
}

// Neighbors returns the IPv6 neighbor table.
func (s *Stack) Neighbors() (map[Gateway]Neighbor, error) {
	all, err := s.inner.Neighbors()
	if err != nil {
		return nil, err
	}
	neighbors := make(map[Gateway]Neighbor, len(all))
	for g, n := range all {
		neighbors[Gateway(g)] = Neighbor(n)
	}
	return neighbors, nil
}

func gateway(g netdev.Gateway, err error) (Gateway, error) { return Gateway(g), err }

// Solicit has the kernel resolve or re-check a gateway, as sending to it would.
func (s *Stack) Solicit(g Gateway) error { return s.inner.Solicit(netdev.Gateway(g)) }

// Probe has the kernel check a resolved gateway at once, however lately it answered.
func (s *Stack) Probe(g Gateway) error { return s.inner.Probe(netdev.Gateway(g)) }

// FindOnLink returns the link-local address of the machine that has the target address on any of
// its devices. It waits until ctx ends.
func (s *Stack) FindOnLink(ctx context.Context, q OnLinkQuery) (Gateway, error) {
	return gateway(s.inner.FindOnLink(ctx, netdev.OnLinkQuery(q)))
}

// LookupRoute returns the kernel's gateway toward an IPv6 address, through one device if ifindex is not zero.
func (s *Stack) LookupRoute(to netip.Addr, ifindex int) (Gateway, error) {
	return gateway(s.inner.LookupRoute(to, ifindex))
}

// LookupPrefix returns the prefix length and the metric of the route that LookupRoute follows.
func (s *Stack) LookupPrefix(to netip.Addr, ifindex int) (bits, metric int, err error) {
	return s.inner.LookupPrefix(to, ifindex)
}

// LookupBestRoute returns the gateway of the route that the kernel would choose if only these devices existed.
func (s *Stack) LookupBestRoute(to netip.Addr, devices []int) (Gateway, error) {
	return gateway(s.inner.LookupBestRoute(to, devices))
}

// Route is LookupRoute for a caller that takes a failed lookup for no route.
func (s *Stack) Route(to netip.Addr, ifindex int) (Gateway, bool) {
	g, err := s.LookupRoute(to, ifindex)
	return g, err == nil
}

// BestRoute is LookupBestRoute for a caller that takes a failed lookup for no route.
func (s *Stack) BestRoute(to netip.Addr, devices []int) (Gateway, bool) {
	g, err := s.LookupBestRoute(to, devices)
	return g, err == nil
}

// A Watcher notices changes of devices, addresses, IPv6 neighbors, and all that an IPv6 route
// lookup depends on. It says only that something changed.
type Watcher struct{ inner *netdev.Watcher }

// OpenWatcher starts watching the current network namespace.
func OpenWatcher() (*Watcher, error) { return OpenReportingWatcher(func(error) {}) }

// OpenReportingWatcher is OpenWatcher with a function that is told of each failure to read events.
func OpenReportingWatcher(onError func(error)) (*Watcher, error) {
	inner, err := netdev.OpenWatcher(onError)
	if err != nil {
		return nil, err
	}
	return &Watcher{inner}, nil
}

// Focus names the devices in use, by index. From then on only the neighbors of the core devices
// count, and only a change of a named device skips the limit on the rate of changes.
func (w *Watcher) Focus(core, customer []int) { w.inner.Focus(core, customer) }

// OnDeviceDown names a quick function to call with each device that loses its carrier or goes away.
func (w *Watcher) OnDeviceDown(f func(ifindex int)) { w.inner.OnDeviceDown(f) }

// Changes yields once for any number of changes, and is closed after Close.
func (w *Watcher) Changes() <-chan struct{} { return w.inner.Changes() }

// Close stops the Watcher.
func (w *Watcher) Close() { w.inner.Close() }
