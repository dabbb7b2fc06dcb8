//go:build linux

package node

import (
	"errors"
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/links"
	"github.com/mrh-nos/mrh-nos/internal/node/trees"
)

// These are the parts of the loop's step that touch the kernel.

func (l *loop) readKernel() error {
	r := &l.next
	l.configurePeers()
	devices, err := l.local.readDevices(r.config.Node)
	if err != nil {
		return err
	}
	fitPeerDevices(devices, r.peers)
	r.devices = devices
	var core, customer []int
	for _, in := range r.config.Interfaces {
		if d, exists := devices[in.Name]; exists && in.Customer {
			customer = append(customer, d.Index)
		} else if exists {
			core = append(core, d.Index)
		}
	}
	l.watcher.Focus(core, customer)
	fromKernel, err := l.links.NIFTFromRoutes(r.config, devices)
	if err == nil {
		l.fromKernel = fromKernel
	}
	return err
}

// resolveLinks also tells the other nodes of the result.
func (l *loop) resolveLinks() error {
	r := &l.next
	r.sessions = l.neighbors.sessions.Reports()
	table, err := l.links.Resolve(links.Input{
		Config: r.config, Ports: l.ports, Devices: r.devices, Faults: r.faults, Backups: r.backups.ByLink, Neighbor: r.neighbor,
	})
	if err == nil {
		r.links = table
		l.neighbors.describe(r)
	}
	return err
}

// install publishes the next state, and gives the datapath what has changed.
func (l *loop) install(old *running, changed trees.Changes) error {
	r, changes := &l.next, changed.Datapath
	newInterfaces := l.reinstall || r.compiled != old.compiled || !sameInterfaces(r.config, old.config) || !maps.Equal(r.faults, old.faults) || !maps.EqualFunc(r.devices, old.devices, sameDevice)
	if !newInterfaces && sameUpstreams(r, old) && maps.Equal(r.links.BFD, old.links.BFD) && maps.Equal(r.schemes, old.schemes) && maps.Equal(r.links.Ports, old.links.Ports) {
		l.now.Store(new(*r))
		if len(changed.Names) > 0 || r.routes != old.routes { // what a dynamic range claims does not depend on its flows
			defer l.edge.updateLANs(r)
		}
		if len(changes) == 0 {
			return nil
		}
		return l.engine.SetTrees(changes)
	}

	// Memberships are installed before flooding is turned off, and it is turned on before they are
	// removed, so that no receiver sees a gap.
	failed := map[string]error{}
	var err error
	if l.reinstall = false; newInterfaces {
		r.customers, err = l.edge.start(r, old.customers, failed)
	}
	l.now.Store(new(*r))
	unattached, installErr := l.engine.Install(r.datapathState(changes, l.flows))
	maps.Copy(failed, unattached)
	l.proxies.update(r)
	l.edge.stop(old.customers, r.customers)
	l.edge.joins.apply()
	l.edge.updateLANs(r)
	err = errors.Join(err, installErr, l.bfd.Configure(r.links.BFD))
	l.neighbors.connect(r)
	if newInterfaces || len(failed) > 0 {
		l.noteFaults(failed, !newInterfaces)
	}
	return err
}

// noteFaults records the interfaces that cannot be used, so that the next step treats them as down. Earlier
// faults are cleared unless keepsOthers is set.
func (l *loop) noteFaults(failed map[string]error, keepsOthers bool) {
	r, faults := &l.next, map[string]string{}
	if keepsOthers {
		maps.Copy(faults, r.faults)
	}
	for name, err := range failed {
		if faults[name] = err.Error(); faults[name] != r.faults[name] {
			l.log.Error("cannot use an interface; trying again", "interface", name, "cause", err)
		}
	}
	if !maps.Equal(faults, r.faults) {
		r.faults = faults
		l.mark(linkInput)
	}
}

func sameDevice(a, b netdev.Device) bool { return reflect.DeepEqual(a, b) }

// device returns an interface's device, which is down if the node cannot use it.
func (r *running) device(name string) netdev.Device {
	d := r.devices[name]
	d.Up = d.Up && r.faults[name] == ""
	return d
}

func (r *running) datapathState(changes forward.Trees, newFlows *flows.Table) forward.State {
	s := forward.State{Address: r.config.Node.Address, Ports: r.links.Adjacencies(), Trees: changes, NewFlows: newFlows, CacheSize: r.config.Node.CacheSize}
	for _, d := range r.devices {
		for _, a := range d.Addresses {
			if a.Is6() && a.IsGlobalUnicast() {
				s.LocalAddresses = append(s.LocalAddresses, a)
			}
		}
	}
	slices.SortFunc(s.LocalAddresses, netip.Addr.Compare)
	s.LocalAddresses = slices.Compact(s.LocalAddresses)
	for _, in := range r.config.Interfaces {
		if d := r.device(in.Name); d.Supported() {
			floods := !in.Membership.Enabled || in.Upstream
			if r.standsBy(in) {
				floods, in.Boundary.Send = false, config.Limit{Denied: true}
			}
			s.Interfaces = append(s.Interfaces, forward.Interface{
				Device: d, Customer: in.Customer, Flood: floods, Boundary: in.Boundary, AcceptTTL1: in.AcceptTTL1, SenderRate: r.config.SenderRate(in),
				LAN: r.speakers[d.Index].datapath,
			})
		}
	}
	for _, scheme := range r.compiled.Schemes {
		if installed := r.schemes[scheme.Entry.Name]; installed.Scheme != nil {
			s.Schemes = append(s.Schemes, installed.Scheme)
		}
	}
	return s
}
