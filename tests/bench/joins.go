//go:build linux

package main

import (
	"context"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

const (
	withNoJoins   = "a transit node with no joins in the domain"
	withManyJoins = "a transit node with 100,000 joins in the domain"
)

// joins measures the memory of a transit node, the one with the most links, before and after the hosts join many groups.
func (b *bench) joins() error {
	const transit, joins, samples = "DE", 100_000, 10
	return b.onGeant(`"`+transit+`"`, "role: transit", func(l *lab.Running, _ *topology.Topology) error {
		measure := func(figure string) error {
			lowest := math.Inf(1) // the other samples include garbage that is yet to be collected
			for range samples {
				time.Sleep(time.Second)
				size, err := memoryOf(l.Process(transit).PID(), "VmRSS")
				if err != nil {
					return err
				}
				lowest = min(lowest, size)
			}
			b.report.add("joins", figure, lowest, "MB")
			return nil
		}
		if err := measure(withNoJoins); err != nil {
			return err
		}
		start := time.Now()
		for i, groups := range slices.Collect(slices.Chunk(groupsFrom(netip.MustParseAddr("239.100.0.0"), joins), joinsPerSocket)) {
			conn, err := joinAll(&l.Hosts[i%len(l.Hosts)], groups)
			if err != nil {
				return err
			}
			defer conn.Close()
		}
		if err := awaitJoins(b.ctx, l.Node("in"), joins); err != nil {
			return err
		}
		b.report.add("joins", "from the first join until an edge node has all", time.Since(start).Seconds(), "s")
		return measure(withManyJoins)
	})
}

// awaitJoins waits until a node knows of that many joins in the domain.
func awaitJoins(ctx context.Context, node *lab.Node, want int) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	client, err := gnmiclient.Dial(node.GNMI, gnmiclient.Options{})
	if err != nil {
		return err
	}
	defer client.Close()
	for known := 0; known < want; time.Sleep(200 * time.Millisecond) {
		root, err := client.Get(ctx, "/mrh/learned/nodes/node/state")
		if err != nil {
			return fmt.Errorf("%s knows of %d joins of %d: %w", node.Name, known, want, err)
		}
		known = 0
		for _, n := range root.GetMrh().GetLearned().GetNodes().Node {
			known += int(n.GetState().GetJoinedGroups())
		}
	}
	return nil
}
