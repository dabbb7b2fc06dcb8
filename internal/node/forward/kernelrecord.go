//go:build linux

package forward

import (
	"cmp"
	"errors"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

// kernelTables is the methods of netdev.Kernel that a kernelRecord writes with.
type kernelTables interface {
	SetClaim(netdev.Claim) error
	SetAdjacency(fib.Port, netdev.Adjacency) error
	SetRange(fib.Range, []fib.Copy) error
	PuntRange(fib.Range) error
	DeleteRange(fib.Range)
}

// A kernelRecord is what the kernel datapath has accepted. Each Install writes the difference from
// it, and not from the last view, so a write that failed is made again.
type kernelRecord struct {
	claim *netdev.Claim // nil if unknown
	ports []netdev.Adjacency
	trees map[fib.Range]*tree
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

// copyPorts writes the changed adjacencies: those of the ports in use, or else those of the
// removed ones.
func (r *kernelRecord) copyPorts(k kernelTables, next *view, inUse bool) (err error) {
	for len(r.ports) < len(next.ports) {
		r.ports = append(r.ports, unusedPort)
	}
	for port := range fib.Port(len(r.ports)) {
		a := *next.port(port)
		if a == r.ports[port] || (a != unusedPort) != inUse {
			continue
		}
		if failed := k.SetAdjacency(port, a); failed != nil {
			err = errors.Join(err, failed)
		} else {
			r.ports[port] = a
		}
	}
	return err
}

// copyTrees adds before it deletes, so that a stream which moves from one
// range to another always has a tree. It returns the first error.
func (r *kernelRecord) copyTrees(k kernelTables, next *view) (err error) {
	if r.trees == nil {
		r.trees = map[fib.Range]*tree{}
	}
	for key, t := range next.trees.All() {
		if t == r.trees[key] {
			continue
		}
		if failed := writeTree(k, key, t); failed != nil {
			err = cmp.Or(err, failed)
		} else {
			r.trees[key] = t
		}
	}
	if err == nil && len(r.trees) == next.trees.Len() {
		return nil // none was removed
	}
	for key := range r.trees {
		if next.trees.Get(key) == nil {
			k.DeleteRange(key)
			delete(r.trees, key)
		}
	}
	return err
}

func writeTree(k kernelTables, key fib.Range, t *tree) error {
	if t.isDynamicRange() {
		return k.PuntRange(key)
	}
	return k.SetRange(key, t.Copies)
}
