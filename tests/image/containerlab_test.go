//go:build linux

package image

import (
	"path/filepath"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// A labFile is what the example uses of containerlab's format.
type labFile struct {
	Name     string
	Topology struct {
		Defaults struct{ Image, Cmd string }
		Nodes    map[string]struct {
			Image       string
			Binds, Exec []string
			Stages      struct {
				Configure struct{ Exec []struct{ Command string } }
			}
		}
		Links []struct{ Endpoints [2]string }
	}
}

// runExample takes containerlab's steps in its order: containers, links, commands.
// A host is a network namespace, without its image.
func runExample(t *testing.T, layout string) {
	dir := testenv.Path("examples", "containerlab")
	var lab labFile
	expect.NoError(t, yaml.Unmarshal([]byte(expect.File(t, filepath.Join(dir, "mrh.clab.yml"))), &lab))
	network, routers := testnet.New(t), map[string]*container{}
	for name, node := range lab.Topology.Nodes {
		if node.Image == "" {
			routers[name] = unpack(t, layout, lab.Topology.Defaults.Image)
			routers[name].start(t, network.Machine(name).Namespace, strings.Fields(lab.Topology.Defaults.Cmd), filepath.Join(dir, node.Binds[0]))
			expect.Contains(t, routers[name].log(t), "datapath=kernel")
		}
	}
	network.MTU = 9500 // containerlab's default
	for _, link := range lab.Topology.Links {
		network.Cable(link.Endpoints[0], link.Endpoints[1])
	}
	for name, node := range lab.Topology.Nodes {
		for _, step := range node.Stages.Configure.Exec {
			network.Machine(name).Run(t, "ip %s", strings.TrimPrefix(step.Command, "ip -n clab-"+lab.Name+"-"+name))
		}
		for _, command := range node.Exec {
			network.Machine(name).Run(t, "%s", command)
		}
	}

	for name, router := range routers {
		expect.Eventually(t, "the links of "+name+" are up", func() bool {
			return !strings.Contains(router.exec(t, "mrh-nos", "show", "links"), "down")
		})
	}
	network.Stream(t, "239.1.1.1", "sender:eth1", "receiver:eth1").Deliver(t, 1000, "receiver:eth1")
}
