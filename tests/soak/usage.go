//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
)

// A resource is something that a process can leak.
type resource struct {
	name string
	// slack is the growth that counts as noise.
	slack int
}

var (
	memory      = resource{"memory (KiB)", 2048}
	goroutines  = resource{"goroutines", 2}
	descriptors = resource{"descriptors", 2}
)

type series struct {
	process string
	resource
}

// usage holds the samples of each series.
type usage map[series][]int

func (u usage) add(process string, r resource, value int) {
	u[series{process, r}] = append(u[series{process, r}], value)
}

func (u usage) sample(ctx context.Context, n *network) error {
	var errs []error
	for _, node := range n.Nodes {
		root, err := n.clients[node.Name].Get(ctx, "/mrh/node/state/goroutines", "/mrh/schemes/scheme/state/pid", "/mrh/schemes/scheme/state/restarts")
		if err != nil {
			return err
		}
		u.add(node.Name, goroutines, int(root.GetMrh().GetNode().GetState().GetGoroutines()))
		errs = append(errs, u.sampleProcess(node.Name, node.PID))
		for name, scheme := range root.GetMrh().GetSchemes().Scheme {
			if scheme.GetState().GetRestarts() > 0 { // which would hide a leak
				return fmt.Errorf("the plugin of %s on %s has restarted", name, node.Name)
			}
			errs = append(errs, u.sampleProcess(node.Name+" "+name, int(scheme.GetState().GetPid())))
		}
	}
	return errors.Join(errs...)
}

// sampleProcess counts only anonymous memory, since the kernel drops and reloads the program's own pages.
func (u usage) sampleProcess(process string, pid int) error {
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	if err != nil {
		return fmt.Errorf("%s: %w", process, err)
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, anonymous, _ := strings.Cut(string(status), "RssAnon:")
	var kib int
	if _, scanErr := fmt.Sscan(anonymous, &kib); scanErr != nil {
		return fmt.Errorf("%s: %w", process, cmp.Or(err, scanErr))
	}
	u.add(process, descriptors, len(open))
	u.add(process, memory, kib)
	return nil
}

// report prints the lowest sample in each fifth of the run, since a leak raises that and
// passing work does not. The first fifth is for warming up, and the last must not exceed the second.
func (u usage) report(w io.Writer) error {
	const parts = 5
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nRESOURCE\tPROCESS\tWARM-UP\t2/5\t3/5\t4/5\t5/5\tGROWTH")
	var errs []error
	for _, s := range slices.SortedFunc(maps.Keys(u), func(a, b series) int { return cmp.Or(cmp.Compare(a.name, b.name), cmp.Compare(a.process, b.process)) }) {
		samples := u[s]
		if len(samples) < parts {
			return fmt.Errorf("%d samples are too few", len(samples))
		}
		var lowest [parts]int
		fmt.Fprintf(table, "%s\t%s\t", s.name, s.process)
		for i := range lowest {
			lowest[i] = slices.Min(samples[i*len(samples)/parts : (i+1)*len(samples)/parts])
			fmt.Fprintf(table, "%d\t", lowest[i])
		}
		growth := lowest[parts-1] - lowest[1]
		fmt.Fprintf(table, "%+d\n", growth)
		if growth > s.slack {
			errs = append(errs, fmt.Errorf("the %s of %s grew by %d", s.name, s.process, growth))
		}
	}
	return errors.Join(append(errs, table.Flush())...)
}
