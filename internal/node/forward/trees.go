//go:build linux

package forward

import (
	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
	"github.com/mrh-nos/mrh-nos/internal/node/lan"
)

// Trees has the new tree of each range that changes, which is nil if the range has none any more.
type Trees map[fib.Range]*Tree

// A Tree is an ingress's copies, and the sizes that they can carry.
type Tree struct {
	*fib.Tree
	Limits packet.PathLimits
}

// DynamicRange stands in Trees for a range whose datagrams wait until their flow has a tree of its own.
var DynamicRange = &Tree{Tree: new(fib.Tree)}

type tree struct {
	*Tree
	entered *traffic // follows the range from one tree to the next
}

func (t *tree) isDynamicRange() bool { return t.Tree == DynamicRange }

// SetTrees is Install for a change of trees alone.
func (e *Engine) SetTrees(changes Trees) error {
	if len(changes) > 0 {
		e.exclusively(func(w *worker) { w.changeTrees(changes) })
	}
	if e.kernel == nil {
		return nil
	}
	return e.written.copyTrees(e.kernel, changes)
}

// changeTrees also sends the datagrams that have waited for these trees.
func (w *worker) changeTrees(changes Trees) {
	trees := &w.e.trees
	for key, t := range changes {
		switch was := trees.Get(key); {
		case t == nil:
			trees.Delete(key)
		case was == nil:
			trees.Set(key, &tree{t, new(traffic)})
		default:
			trees.Set(key, &tree{t, was.entered})
		}
	}
	for _, key := range w.e.waiting.forTrees() {
		if t, matches := trees.Match(key.Flow); !matches || !t.isDynamicRange() {
			w.release(key)
		}
	}
}

// waitForTree keeps a datagram of a dynamic range until its flow has a tree.
func (w *worker) waitForTree(d packet.Datagram, from origin) {
	flow, refusal := d.Flow(), fib.DropTooManyFlows
	if w.view.newFlows.Start(flow, flows.Host{Ifindex: from.in.Index, MAC: from.sender}) {
		if refusal = fib.DropFlowQueueFull; w.e.waiting.add(waitKey{lan.Key{Flow: flow}, from.in.Index}, d, from.sender, true) {
			return
		}
	}
	if w.drop(refusal); w.e.mayLog(refusal) {
		w.e.log.Warn("dropping the datagrams of a new flow", "reason", refusal, "interface", from.in.Name, "source", flow.Source, "group", flow.Group)
	}
}
