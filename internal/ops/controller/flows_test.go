package controller

import (
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/gen/flowv1"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

func TestTheNodesThatAFlowWaitsForAreRepairedFirst(t *testing.T) {
	const ring = "{nodes: [a, b, c, d], links: [{a: a, b: d}, {a: d, b: c}, {a: c, b: b}]}"
	network := expect.Value(expect.Value(topology.Parse("ring", []byte(ring)))(t).Network())(t)
	g := &graph{routes: newRoutes(network.Domain(), nil)}
	c := &controller{workers: map[string]*worker{}, groups: map[string]*group{}}
	for _, name := range []string{"a", "b", "c", "d"} {
		c.workers[name] = newWorker(name, nil, nil)
		c.workers[name].graph = g
	}
	started := []*flowv1.Flow{{Source: "192.0.2.1", Group: "239.1.1.1", Joined: []string{"c"}}}
	expect.NoError(t, c.indexFlows(c.workers["a"], &flowv1.FollowResponse{Started: started}))

	c.repairStreams(g)
	due := map[string]bool{}
	for name, w := range c.workers {
		due[name] = !w.repairAt.IsZero() && !w.repairAt.After(time.Now())
	}
	expect.Equal(t, due, map[string]bool{"a": true, "d": true, "b": false, "c": false})
}
