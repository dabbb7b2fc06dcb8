package controller

import (
	"context"
	"math"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"
)

const (
	// arbitrationRole keeps controllers apart from other clients that use master arbitration.
	arbitrationRole = "mrh-nos-controller"
	claimInterval   = 500 * time.Millisecond
	// masterTimeout is how long a master may be silent before a standby takes over.
	masterTimeout = 2 * time.Second
)

// A mastership is the controller's standing with one node.
type mastership uint8

const (
	unclaimed mastership = iota
	master
	standby
	unarbitrated // the node's release has no master arbitration
)

// An electionID counts takeovers in high. Its low half is higher for a controller that
// started earlier, so that a new one does not displace the master.
type electionID struct{ high, low uint64 }

func firstElectionID() electionID {
	return electionID{low: math.MaxUint64 - uint64(time.Now().UnixNano())}
}

func (id electionID) claim() *gnmi_ext.Extension {
	return &gnmi_ext.Extension{Ext: &gnmi_ext.Extension_MasterArbitration{MasterArbitration: &gnmi_ext.MasterArbitration{
		Role: &gnmi_ext.Role{Id: arbitrationRole}, ElectionId: &gnmi_ext.Uint128{High: id.high, Low: id.low},
	}}}
}

// claimLoop sends empty Sets while a node is connected. The master's show that it is alive,
// and the refusals of a standby's tell it how long the master has been silent.
func (c *controller) claimLoop(ctx context.Context, w *worker, heard func()) {
	for {
		c.mu.Lock()
		id := c.electionID
		c.mu.Unlock()
		err := w.client.SetWith(ctx, []*gnmi_ext.Extension{id.claim()})
		if ctx.Err() != nil {
			return
		}
		now, wait := master, claimInterval // after any other error too: a real Set will then report it
		c.mu.Lock()
		if other, silent := readRefusal(err); other != nil {
			now = standby
			if silent >= masterTimeout && other.GetHigh() < math.MaxUint64 {
				c.electionID.high, wait = max(c.electionID.high, other.GetHigh()+1), 0
			}
		} else if status.Code(err) == codes.Unimplemented {
			now = unarbitrated
		}
		c.setMastership(w, now)
		c.mu.Unlock()
		if heard(); now == unarbitrated {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

// readRefusal returns the master's election ID, if that is why a claim was refused.
func readRefusal(err error) (id *gnmi_ext.Uint128, silent time.Duration) {
	for _, detail := range status.Convert(err).Details() {
		switch d := detail.(type) {
		case *gnmi_ext.Uint128:
			id = d
		case *durationpb.Duration:
			silent = d.AsDuration()
		}
	}
	return id, silent
}

func (c *controller) setMastership(w *worker, now mastership) {
	if w.mastership == now {
		return
	}
	was := c.isStandby()
	w.mastership = now
	w.signal()
	if is := c.isStandby(); is != was {
		c.log.Info("mastership changed", "standby", is)
		c.wakeAll()
	}
}

// isStandby reports whether another controller is the master of some node, and this one of none.
func (c *controller) isStandby() (is bool) {
	for _, w := range c.workers {
		if w.mastership == master {
			return false
		}
		is = is || w.mastership == standby
	}
	return is
}

func (c *controller) mayConfigure(w *worker) bool {
	return w.connected && (w.mastership == master || w.mastership == unarbitrated && !c.isStandby())
}
