//go:build linux

package forward

import (
	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
)

// holdForTree keeps a datagram of a dynamic range until its flow has a tree.
func (w *worker) holdForTree(d packet.Datagram, from origin) {
	flow := d.Flow()
	refusal := w.view.newFlows.Hold(flow, flows.Datagram{From: flows.Host{Ifindex: from.in.Index, MAC: from.sender}, Bytes: d})
	if refusal == fib.NoDrop {
		return
	}
	w.drop(refusal)
	if w.e.mayLog(refusal) {
		w.e.log.Warn("dropping the datagrams of a new flow", "reason", refusal, "interface", from.in.Name, "source", flow.Source, "group", flow.Group)
	}
}

// releaseNewFlows sends the datagrams that the worker's view no longer has wait.
func (w *worker) releaseNewFlows(table *flows.Table) {
	mayGo := func(flow fib.Flow) bool {
		t, matches := w.view.trees.Match(flow)
		return !matches || !t.isDynamicRange()
	}
	for _, d := range table.Release(mayGo) {
		if in := w.view.interfaces[d.From.Ifindex]; in == nil || !in.Customer {
			w.drop(fib.DropLinkDown)
		} else if t := w.admit(d.Bytes, in); t != nil {
			w.enter(d.Bytes, origin{in, d.From.MAC, t})
		}
	}
}
