//go:build linux

package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

// management measures a fresh node with a state directory: idle, and with many trees.
func (b *bench) management() error {
	for _, trees := range []int{1000, 10_000} {
		if err := b.manage(trees); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) manage(trees int) error {
	network, err := isolated.Build(b.hub.Config())
	if err != nil {
		return err
	}
	defer network.Close()
	dir, err := os.MkdirTemp(b.dir, "")
	if err != nil {
		return err
	}
	n, err := network.Run(b.ctx, b.binary, dir, "--state-dir", filepath.Join(dir, "state"))
	if err != nil {
		return err
	}
	if trees == 1000 {
		if err := b.idle(n); err != nil {
			return err
		}
	}

	random := rand.New(rand.NewPCG(1, 1))
	c := b.hub.Config()
	for i := range trees {
		c.Trees = append(c.Trees, &config.Tree{
			Name: fmt.Sprint("t", i), Group: netip.PrefixFrom(netip.AddrFrom4([4]byte{239, 2, byte(i >> 8), byte(i)}), 32),
			Scheme: b.codecs[i%len(b.codecs)].Info.Name, Egresses: nthEgresses(headlineFanOut, random.Int()),
		})
	}
	tree, err := yangconv.Encode(c)
	if err != nil {
		return err
	}
	load, start := gnmiclient.Replace("/", tree.AppendJSON(nil)), time.Now()
	if err := n.Client.Set(b.ctx, load); err != nil {
		return err
	}
	what := fmt.Sprint(trees, " trees: ")
	b.report.add("management", what+"load in one Set", time.Since(start).Seconds(), "s")
	peak, err := memoryOf(n.PID(), "VmHWM")
	b.report.add("management", what+"peak memory", peak, "MB")
	return errors.Join(err, b.changeOneTree(n, what, trees, random))
}

func (b *bench) changeOneTree(n *isolated.Node, what string, trees int, random *rand.Rand) error {
	const changes = 25
	before, err := b.treesEncoded(n)
	var times []float64
	for range changes {
		egresses, _ := json.Marshal(nthEgresses(headlineFanOut, random.Int())) // strings cannot fail
		op := gnmiclient.Replace(fmt.Sprintf("/mrh/trees/tree[name=t%d]/config/egresses", random.IntN(trees)), egresses)
		start := time.Now()
		err = errors.Join(err, n.Client.Set(b.ctx, op))
		times = append(times, milliseconds(time.Since(start)))
	}
	after, afterErr := b.treesEncoded(n)
	b.report.add("management", what+"change one, median", median(times), "ms")
	b.report.add("management", what+"change one, slowest", slices.Max(times), "ms")
	b.report.add("management", what+"trees encoded per change", float64(after-before)/changes, "")
	return errors.Join(err, afterErr)
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

func (b *bench) schemesOf(n *isolated.Node) ([]*gen.Mrh_Mrh_Schemes_Scheme, error) {
	root, err := n.Client.Get(b.ctx, "/mrh/schemes/scheme/state")
	if err != nil {
		return nil, err
	}
	return slices.Collect(maps.Values(root.GetMrh().GetSchemes().Scheme)), nil
}

func (b *bench) treesEncoded(n *isolated.Node) (sum uint64, err error) {
	schemes, err := b.schemesOf(n)
	for _, s := range schemes {
		sum += s.GetState().GetCounters().GetTreesEncoded()
	}
	return sum, err
}

// processesOf returns the node's process id, and then its plugins'.
func (b *bench) processesOf(n *isolated.Node) ([]int, error) {
	schemes, err := b.schemesOf(n)
	pids := []int{n.PID()}
	for _, s := range schemes {
		if pid := int(s.GetState().GetPid()); !slices.Contains(pids, pid) {
			pids = append(pids, pid)
		}
	}
	return pids, err
}

func (b *bench) idle(n *isolated.Node) error {
	pids, err := b.processesOf(n)
	if err != nil {
		return err
	}
	const span = 5 * time.Second
	time.Sleep(time.Second)
	before := cpuOf(pids)
	time.Sleep(span)
	b.report.add("management", "idle: CPU of the node and its plugins", 100*float64(cpuOf(pids)-before)/float64(span), "%")
	var sizes []float64
	for _, pid := range pids {
		size, sizeErr := memoryOf(pid, "VmRSS")
		sizes, err = append(sizes, size), errors.Join(err, sizeErr)
	}
	b.report.add("management", "idle: memory of the node", sizes[0], "MB")
	b.report.add("management", "idle: memory of the largest plugin", slices.Max(sizes[1:]), "MB")
	return err
}

// cpuOf returns the time that the processes' threads have run.
func cpuOf(pids []int) (sum time.Duration) {
	for _, pid := range pids {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid)) // the pattern is sound
		for _, path := range threads {
			var ran time.Duration
			stat, _ := os.ReadFile(path)
			if _, err := fmt.Sscan(string(stat), &ran); err == nil {
				sum += ran
			}
		}
	}
	return sum
}
