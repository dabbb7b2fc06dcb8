//go:build linux

// Package frr runs OSPFv3 from Debian's frr package in a lab's routers.
package frr

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

const daemons = "/usr/lib/frr"

// Installed says why FRR cannot run, if it cannot.
func Installed() error {
	if _, err := os.Stat(filepath.Join(daemons, "ospf6d")); err != nil {
		return fmt.Errorf("needs FRR: %w", err)
	}
	return nil
}

// Start runs zebra and ospf6d in each router, with the topology's costs.
func Start(l *lab.Lab, t *topology.Topology) (stop func(), err error) {
	dir, err := os.MkdirTemp("", "frr")
	if err != nil {
		return nil, err
	}
	var processes []*netns.Process
	stop = func() {
		var stopping sync.WaitGroup
		for _, p := range processes {
			stopping.Go(p.Stop)
		}
		stopping.Wait()
		_ = os.RemoveAll(dir)
	}
	// The daemons insist on their own user.
	err = os.Chmod(dir, 0o755)
	for i, n := range l.Nodes {
		home := filepath.Join(dir, strconv.Itoa(i))
		err = errors.Join(err, os.Mkdir(home, 0), os.Chmod(home, 0o777))
		for _, daemon := range []struct{ name, config string }{{"zebra", ""}, {"ospf6d", ospfConfig(t, n.Name)}} {
			var p *netns.Process
			if err == nil {
				p, err = startDaemon(n.Namespace, home, daemon.name, daemon.config)
			}
			if err != nil {
				stop()
				return nil, err
			}
			processes = append(processes, p)
		}
	}
	return stop, nil
}

func startDaemon(ns netns.Namespace, home, name, config string) (*netns.Process, error) {
	file, zebra := filepath.Join(home, name), filepath.Join(home, "zebra.sock")
	if err := os.WriteFile(file+".conf", []byte(config), 0o644); err != nil {
		return nil, err
	}
	p, err := ns.Start(exec.Command(filepath.Join(daemons, name),
		"-f", file+".conf", "-i", file+".pid", "-z", zebra, "--vty_socket", home, "-P", "0", "--log", "file:"+file+".log"))
	if err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if _, err := os.Stat(zebra); err == nil {
			return p, nil
		}
	}
	p.Kill()
	return nil, fmt.Errorf("%s did not start", name)
}

func ospfConfig(t *topology.Topology, node string) string {
	index := t.Node(node).Index
	config := fmt.Sprintf(`router ospf6
 ospf6 router-id 0.0.%d.%d
 timers throttle spf 0 10 100
 timers lsa min-arrival 0
exit
interface lo
 ipv6 ospf6 area 0
exit
`, index>>8, index&0xff)
	for _, l := range t.Links {
		for i, end := range []topology.End{l.A, l.B} {
			if end.Node == node {
				config += fmt.Sprintf(`interface %s
 ipv6 ospf6 area 0
 ipv6 ospf6 network point-to-point
 ipv6 ospf6 hello-interval 1
 ipv6 ospf6 retransmit-interval 1
 ipv6 ospf6 cost %d
exit
`, end.Interface, []uint32{l.Cost, l.ReverseCost}[i])
			}
		}
	}
	return config
}
