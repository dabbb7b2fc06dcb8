//go:build linux

package forward

import (
	"cmp"
	"errors"
	"maps"
	"math"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// kernelTables is the methods of netdev.Kernel that a kernelRecord writes with.
type kernelTables interface {
	SetClaim(netdev.Claim) error
	SetAdjacency(fib.Port, netdev.Adjacency) error
	SetRangeWithMTU(fib.Range, []fib.Copy, int) error
	PuntRange(fib.Range) error
	DeleteRange(fib.Range)
}

// A kernelRecord is what the kernel datapath has accepted. Each Install writes the difference from
// it, and not from the last view, so a write that failed is made again.
type kernelRecord struct {
	claim *netdev.Claim       // nil if unknown
	ports []*netdev.Adjacency // as in a view
	// unwritten are the changes of trees that the kernel has refused.
	unwritten Trees
}

func (r *kernelRecord) copyClaim(k kernelTables, c netdev.Claim) error {
	if r.claim != nil && sameClaim(*r.claim, c) {
		return nil
	}
	r.claim = nil // a failure may leave part of each claim
	err := k.SetClaim(c)
	if err == nil {
		r.claim = &c
	}
	return err
}

// copyPorts writes the changed adjacencies of the ports in use or, if inUse is false, of the removed ports.
func (r *kernelRecord) copyPorts(k kernelTables, next *view, inUse bool) (err error) {
	r.ports = append(r.ports, make([]*netdev.Adjacency, max(len(next.ports)-len(r.ports), 0))...)
	for port := range fib.Port(len(r.ports)) {
		a, was := next.port(port), cmp.Or(r.ports[port], &unusedPort)
		if a == was || *a == *was || (*a != unusedPort) != inUse {
			continue
		}
		if failed := k.SetAdjacency(port, *a); failed != nil {
			err = errors.Join(err, failed)
		} else {
			r.ports[port] = a
		}
	}
	return err
}

// copyTrees adds before it deletes, so that a stream which moves from one
// range to another always has a tree. It returns the first error.
func (r *kernelRecord) copyTrees(k kernelTables, changes Trees) (err error) {
	if len(r.unwritten) > 0 {
		maps.Copy(r.unwritten, changes)
		changes = r.unwritten
	}
	r.unwritten = Trees{}
	for key, t := range changes {
		var failed error
		if t == DynamicRange {
			failed = k.PuntRange(key)
		} else if t != nil {
			failed = k.SetRangeWithMTU(key, t.Copies, t.Limits.Narrow(math.MaxUint16))
		}
		if failed != nil {
			r.unwritten[key], err = t, cmp.Or(err, failed)
		}
	}
	for key, t := range changes {
		if t == nil {
			k.DeleteRange(key)
		}
	}
	return err
}
