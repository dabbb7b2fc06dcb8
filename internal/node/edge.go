//go:build linux

package node

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sync/errgroup"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
)

// edge runs the protocols of the customer interfaces: group membership, router discovery and elections.
type edge struct {
	log        hclog.Logger
	engine     *forward.Engine
	advertiser *membership.Advertiser
	joins      *joins
	groups     *groupFile
	reach      func(fib.Flow) lan.Reach
	querierOf  func(name string) (querier, bool)
	changed    func(...datatree.Path) // tells subscribers
}

// customers are the parts of edge that run on single interfaces. The maps are immutable.
type customers struct {
	queriers      map[string]querier
	speakers      map[int]speaker // by device
	customerCount int             // of the interfaces
}

// A querier belongs to one device: a device that is created again gets a new querier.
type querier struct {
	*membership.Querier
	ifindex int
}

// A speaker holds the elections of one customer device, and the datapath enforces them.
type speaker struct {
	*lan.Speaker
	datapath *forward.LAN
}

// start gives each customer interface its querier and speaker, reusing those of old where it can. It adds to
// failed the interfaces for which one would not start.
func (e *edge) start(r *running, old customers, failed map[string]error) (customers, error) {
	var served []config.Interface
	var advertised []membership.Interface
	up := map[string]bool{}
	for _, in := range r.config.Interfaces {
		if d := r.device(in.Name); in.Customer && d.Supported() {
			served, up[in.Name] = append(served, in), d.Up
			if d.Ethernet && !in.Upstream && !in.NoRouterDiscovery {
				advertised = append(advertised, membership.Interface{Device: querierDevice(d), Membership: in.Membership})
			}
		}
	}
	// Advertise before querying, or a snooping switch would keep the hosts' answers from this node.
	err := e.advertiser.Update(advertised)
	e.joins.setUp(up)

	next := customers{map[string]querier{}, map[int]speaker{}, len(served)}
	var starting errgroup.Group // each new socket waits for an RCU grace period
	var mu sync.Mutex
	starting.SetLimit(64)
	for _, in := range served {
		starting.Go(func() error {
			d := r.device(in.Name)
			s, speakerErr := e.startSpeaker(in, d, r.config.Node.Address, old.speakers[d.Index])
			q, querierErr := e.startQuerier(in, d, old.queriers[in.Name])
			mu.Lock()
			defer mu.Unlock()
			if s.Speaker != nil {
				next.speakers[d.Index] = s
			}
			if q.Querier != nil {
				next.queriers[in.Name] = q
			}
			if err := cmp.Or(speakerErr, querierErr); err != nil {
				failed[in.Name] = err
			}
			return nil
		})
	}
	err = errors.Join(err, starting.Wait())
	e.joins.apply()
	return next, err
}

func (e *edge) startSpeaker(in config.Interface, d netdev.Device, address netip.Addr, old speaker) (speaker, error) {
	device := lan.Device{Index: d.Index, MAC: d.MAC, Up: d.Up, NodeAddress: address}
	if in.NoElection || in.Upstream || d.Layer3 { // hellos are Ethernet frames
		return speaker{}, nil
	} else if old.Speaker != nil {
		old.Update(device)
		return old, nil
	}
	datapath := e.engine.NewLAN(d.Index, e.reach)
	started, err := lan.Start(device, lan.Options{
		Datapath: datapath, Reach: e.reach, Logger: e.log.With("interface", in.Name),
		Changed: func() { e.changed(yangconv.Path("interfaces", "interface", in.Name, "election")) },
		MetPeer: func() {
			e.advertiser.Repeat(d.Index)
			if q, exists := e.querierOf(in.Name); exists {
				q.Requery()
			}
		},
	})
	if err != nil {
		datapath.Close()
		return speaker{}, err
	}
	return speaker{started, datapath}, nil
}

func (e *edge) startQuerier(in config.Interface, d netdev.Device, old querier) (querier, error) {
	settings := membership.Settings{Membership: in.Membership, Boundary: in.Boundary.Join}
	switch {
	case !in.Membership.Enabled || in.Upstream:
		return querier{}, nil
	case old.Querier != nil && old.ifindex == d.Index:
		old.Update(settings, querierDevice(d))
		return old, nil
	case old.Querier != nil:
		e.stopQuerier(in.Name, old)
	}
	started, err := membership.Start(settings, querierDevice(d), membership.Events{
		Filter: func(group netip.Addr, f membership.Filter) {
			e.joins.report(in.Name, group, f)
			e.groups.noteChange()
			e.changed(yangconv.Path("interfaces", "interface", in.Name, "membership", "groups", "group", group.String()))
		},
		Status: func() { e.changed(yangconv.Path("interfaces", "interface", in.Name, "membership", "state")) },
	}, e.log.With("interface", in.Name))
	if err != nil {
		return querier{}, err
	}
	started.Restore(e.groups.restored[in.Name])
	return querier{started, d.Index}, nil
}

// stop ends what old has and next lacks.
func (e *edge) stop(old, next customers) {
	var stopping sync.WaitGroup // closing a packet socket waits for an RCU grace period
	defer stopping.Wait()
	for ifindex, s := range old.speakers {
		if _, stays := next.speakers[ifindex]; !stays {
			stopping.Go(func() {
				s.Close()
				s.datapath.Close()
			})
		}
	}
	for name, q := range old.queriers {
		if _, stays := next.queriers[name]; !stays {
			stopping.Go(func() { e.stopQuerier(name, q) })
		}
	}
}

func (e *edge) stopQuerier(name string, q querier) {
	q.Close()
	for group := range q.Groups() {
		e.joins.report(name, group, membership.Filter{})
	}
}

// updateLANs follows a change of a MAC address or of a tree's egresses.
func (e *edge) updateLANs(r *running) {
	for _, in := range r.config.Interfaces {
		if d := r.devices[in.Name]; r.speakers[d.Index].Speaker != nil {
			r.speakers[d.Index].datapath.Update(d.MAC)
		}
	}
}

func querierDevice(d netdev.Device) membership.Device {
	out := membership.Device{Index: d.Index, MAC: d.MAC[:], MTU: d.MTU, Up: d.Up, Port: d.ActivePort}
	for _, a := range slices.Backward(d.Addresses) {
		if a.Is4() {
			out.IPv4 = a
		} else if a.IsLinkLocalUnicast() {
			out.LinkLocal = a
		}
	}
	return out
}
