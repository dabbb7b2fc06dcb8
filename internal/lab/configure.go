//go:build linux

package lab

import (
	"context"
	"fmt"
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/controller"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// configure configures the nodes over gNMI, as "mrh-nos apply" does for real machines,
// and waits until their links are ready and they have heard each other.
func (r *Running) configure(ctx context.Context, t *topology.Topology) error {
	nodes, err := fleet.Dial(r.Targets(), gnmiclient.Options{})
	if err != nil {
		return err
	}
	defer nodes.Close()
	r.options.Progress("configuring the routers")
	results, err := controller.Apply(ctx, t, nodes, false)
	if err != nil {
		return err
	}
	if err := fleet.Failures(results); err != nil {
		return fleet.InTopologyTerms(err)
	}
	if err := fleet.Failures(fleet.Ask(ctx, nodes, awaitLinks)); err != nil {
		return err
	}
	r.options.Progress("waiting until the routers have heard each other")
	if err := controller.AwaitHeard(ctx, t, nodes); err != nil {
		return err
	}
	return fleet.Failures(fleet.Ask(ctx, nodes, awaitPaths))
}

// awaitPaths waits until a node uses every link. What it heard first may be from before some were up.
func awaitPaths(ctx context.Context, _ string, client *gnmiclient.Client) (struct{}, error) {
	enabledLinks := yangconv.Path("domain", "nodes", "node", "*", "links", "link", "*", "state", "enabled")
	for ; ; time.Sleep(10 * time.Millisecond) {
		data, err := client.GetData(ctx, enabledLinks.String())
		if err != nil {
			return struct{}{}, fmt.Errorf("waiting until it uses every link: %w", err)
		}
		avoids := false
		for _, enabled := range data.Find(enabledLinks) {
			avoids = avoids || enabled.Value() == "false"
		}
		if !avoids {
			return struct{}{}, nil
		}
	}
}

// awaitLinks waits until a node knows the MAC address of each neighbor.
func awaitLinks(ctx context.Context, _ string, client *gnmiclient.Client) (struct{}, error) {
	for {
		root, err := client.Get(ctx, "/mrh/links")
		if err != nil {
			return struct{}{}, err
		}
		waiting := unresolvedLink(root.GetOrCreateMrh().GetOrCreateLinks())
		if waiting == 0 {
			return struct{}{}, nil
		}
		select {
		case <-ctx.Done():
			return struct{}{}, fmt.Errorf("the neighbor on link %d does not answer", waiting)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// unresolvedLink returns the number of a link that is down or still lacks its next
// hop's MAC address, or 0 if there is none.
func unresolvedLink(links *gen.Mrh_Mrh_Links) (number uint16) {
	for number, l := range links.Link {
		s := l.GetState()
		needsMAC := s.Interface != nil && s.Encapsulation != gen.Mrh_Encapsulation_bare
		if s.OperStatus != gen.Mrh_OperStatus_up || needsMAC && s.NextHopMac == nil {
			return number
		}
	}
	return 0
}
