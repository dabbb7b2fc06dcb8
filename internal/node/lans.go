//go:build linux

package node

import (
	"math"
	"sync"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
)

// A speaker holds the elections of one customer device, and the datapath enforces them.
type speaker struct {
	*lan.Speaker
	datapath *forward.LAN
}

// startSpeakers returns the speakers that a configuration wants, by device, among them those of old that it keeps.
func (n *node) startSpeakers(c *config.Config, table *adjacencyTable, old map[int]speaker, failed map[string]error) map[int]speaker {
	speakers := map[int]speaker{}
	for _, in := range c.Interfaces {
		d := table.devices[in.Name]
		if !in.Customer || in.NoElection || !d.Ethernet {
			continue
		}
		device := lan.Device{Index: d.Index, MAC: d.MAC, Up: d.Up && table.faults[in.Name] == "", NodeAddress: c.Node.Address}
		if s, exists := old[d.Index]; exists {
			s.Update(device)
			speakers[d.Index] = s
			continue
		}
		datapath := n.engine.NewLAN(d.Index, n.reach)
		started, err := lan.Start(device, lan.Options{
			Datapath: datapath, Reach: n.reach, Logger: n.log.With("interface", in.Name),
			Changed: func() { n.server.Changed(yangconv.Path("interfaces", "interface", in.Name, "election")) },
			MetPeer: func() {
				n.advertiser.Repeat(d.Index)
				if q, exists := n.now.Load().queriers[in.Name]; exists {
					q.Requery()
				}
			},
		})
		if err != nil {
			datapath.Close()
			failed[in.Name] = err
			continue
		}
		speakers[d.Index] = speaker{started, datapath}
	}
	return speakers
}

// updateLANs follows an activation, which may have changed a MAC address or a tree's egresses.
func (r *running) updateLANs() {
	for _, d := range r.adjacencies.devices {
		if s, exists := r.speakers[d.Index]; exists {
			s.datapath.Update(d.MAC)
		}
	}
}

// stopSpeakers stops those of old that next lacks.
func stopSpeakers(old, next map[int]speaker) {
	var stopping sync.WaitGroup // closing a packet socket waits for an RCU grace period
	defer stopping.Wait()
	for ifindex, s := range old {
		if _, stays := next[ifindex]; !stays {
			stopping.Go(func() {
				s.Close()
				s.datapath.Close()
			})
		}
	}
}

// reach tells an election where this node's tree would take a flow now.
func (n *node) reach(flow fib.Flow) (reach lan.Reach) {
	now := n.installing.Load()
	if now == nil {
		return reach
	}
	t := now.compiled.Match(flow)
	if t == nil {
		return reach
	}
	const precision = 16
	rank := precision * len(t.Reached)
	if t.Config.IsDynamicRange() {
		// All of a LAN's routers serve the same joins, so one is elected before the first of them,
		// and only a fault moves the flow.
		const healthy = 1 << 15
		reach.Egresses, rank = math.MaxUint64, healthy
		if wanted := len(t.Config.Egresses); wanted > 0 {
			rank = healthy * len(t.Reached) / wanted
		}
		if !n.flows.IsFollowed() {
			rank /= 2
		}
	}
	for _, index := range t.Reached {
		reach.Egresses |= 1 << (index % 64)
	}
	if now.customers > 1 { // the node's other customers get the flow without a copy
		reach.Egresses |= 1 << (now.compiled.Config.Node.Index % 64)
	}
	// Which egresses lie behind a failed port is in the header, so each copy counts for an equal share.
	if len(t.Copies) > 0 {
		rank = rank * now.usable(t.Copies) / len(t.Copies)
	} else if len(t.Reached) > 0 { // it could not be encoded
		rank = 0
	}
	reach.Rank = uint16(min(rank, math.MaxUint16))
	return reach
}

// usable counts the copies whose ports work.
func (r *running) usable(copies []fib.Copy) (count int) {
	for _, c := range copies {
		if a := r.adjacencies.ports[c.Port]; a.repaired || a.Drop == fib.NoDrop && !a.lastResort {
			count++
		}
	}
	return count
}
