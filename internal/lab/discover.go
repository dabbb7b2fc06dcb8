//go:build linux

package lab

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/controller"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

// prepareDiscovery makes a key, and the flags of each node.
func (r *Running) prepareDiscovery(t *topology.Topology) error {
	key := filepath.Join(r.Dir, "lab.key")
	r.flags = map[string][]string{}
	for _, n := range t.Nodes {
		r.flags[n.Name] = []string{"--key-file=" + key, "--name=" + n.Name, "--core=link*"}
		for _, name := range n.CustomerInterfaces {
			flag := "--customer="
			if n.Customers[name].Upstream {
				flag = "--upstream="
			}
			r.flags[n.Name] = append(r.flags[n.Name], flag+name)
		}
		if n.LocalInterface != "" {
			r.flags[n.Name] = append(r.flags[n.Name], "--local-interface="+n.LocalInterface)
		}
	}
	for _, l := range t.Links {
		for _, e := range []topology.End{l.A, l.B} {
			if !config.Matches("link*", e.Interface) {
				r.flags[e.Node] = append(r.flags[e.Node], "--core="+e.Interface)
			}
		}
	}
	return os.WriteFile(key, []byte(rand.Text()+rand.Text()+"\n"), 0o600)
}

// awaitDiscovery waits until the nodes have found every link, and notes the addresses and link numbers that they have picked.
func (r *Running) awaitDiscovery(ctx context.Context, t *topology.Topology) error {
	nodes, err := fleet.Dial(r.Targets(), gnmiclient.Options{})
	if err != nil {
		return err
	}
	defer nodes.Close()
	r.options.Progress("waiting until the routers have found each other")
	if err := awaitAgreement(ctx, t, nodes); err != nil {
		return err
	}
	picked, states := *t, fleet.Read(ctx, nodes, "/mrh/node/state/address", "/mrh/links/link/state/interface")
	picked.Nodes = slices.Clone(t.Nodes)
	for _, s := range states {
		address, _ := netip.ParseAddr(s.Value.GetNode().GetState().GetAddress()) // a failed read is reported below
		r.Node(s.Node).Address, picked.Node(s.Node).Address = address, address
		r.noteEnds(s.Node, address, s.Value.GetLinks())
	}
	if err := fleet.Failures(states); err != nil {
		return err
	}
	if err := fleet.Failures(fleet.Ask(ctx, nodes, awaitLinks)); err != nil {
		return err
	}
	return controller.AwaitHeard(ctx, &picked, nodes)
}

func (r *Running) noteEnds(node string, address netip.Addr, links *gen.Mrh_Mrh_Links) {
	if links == nil {
		return
	}
	for number, l := range links.Link {
		for i := range r.Links {
			for side, e := range r.Links[i] {
				if e.Node == node && e.Device == l.GetState().GetInterface() {
					r.Links[i][side].Number, r.Links[i][side].Address = int(number), address
				}
			}
		}
	}
}

// awaitAgreement waits until each node uses all the links that it can reach, and knows the others by their own indexes.
func awaitAgreement(ctx context.Context, t *topology.Topology, nodes fleet.Fleet) error {
	components, ends := t.Components(), map[int]int{}
	for _, l := range t.Links {
		ends[components[l.A.Node]] += 2
	}
	for deadline := time.Now().Add(startTimeout); ; time.Sleep(50 * time.Millisecond) {
		views := fleet.Read(ctx, nodes, "/mrh/domain/nodes/node/state/index", "/mrh/domain/nodes/node/links/link/state/enabled")
		indexes := map[string]uint16{}
		for _, v := range views {
			indexes[v.Node] = v.Value.GetDomain().GetNodes().GetNode(v.Node).GetState().GetIndex()
		}
		for i, v := range views {
			if want := ends[components[v.Node]]; v.Err == nil && usableEnds(v.Value, indexes) != want {
				views[i].Err = fmt.Errorf("has not found all %d links", want/2)
			}
		}
		if err := fleet.Failures(views); err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
	}
}

func usableEnds(view *gen.Mrh_Mrh, indexes map[string]uint16) (count int) {
	if view == nil {
		return 0
	}
	for name, n := range view.GetOrCreateDomain().GetOrCreateNodes().Node {
		for _, l := range n.GetOrCreateLinks().Link {
			if l.GetState().GetEnabled() && n.GetState().GetIndex() == indexes[name] {
				count++
			}
		}
	}
	return count
}
