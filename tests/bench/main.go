//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

// A bench is one run.
type bench struct {
	ctx     context.Context
	dir     string
	binary  string
	quick   bool
	schemes []string // none means all
	rounds  int
	window  time.Duration // of one forwarder in one round

	hub        *isolated.Hub
	codecs     []*isolated.Codec
	forwarders map[string]*forwarder
	distinct   map[*isolated.Codec]*load // kept because encoding 100,000 trees takes seconds
	report     *report
}

type suite struct {
	name       string
	run        func() error
	forwarders []string // those that it needs beside the kernel datapath, which always runs
}

func (b *bench) suites() []suite {
	return []suite{
		{"roles", b.roles, []string{socket, bridge, vxlan, cloneOnly}},
		{"bursts", b.bursts, nil},
		{"ingress", b.ingress, []string{bridge}},
		{"copies", b.manyCopies, []string{bridge, cloneOnly}},
		{"customers", b.manyCustomers, nil},
		{"smcroute", b.multicastRouting, nil},
		{"forwarders", b.kernelForwarders, []string{bridge}},
		{"long", b.longHeaders, nil},
		{"cores", b.twoCores, []string{bridge}},
		{"memory", b.memory, nil},
		{"headers", b.liveHeaders, []string{cached, socket}},
		{"cold", b.cold, []string{cached, bridge}},
		{"flood", b.overload, []string{cached, socket}},
		{"latency", b.latency, []string{socket, bridge, cloneOnly}},
		{"management", b.management, nil},
		{"healing", b.healing, nil},
		{"failures", b.failures, nil},
		{"rerouting", b.rerouting, nil},
		{"fragments", b.fragments, nil},
		{"peers", b.peers, nil},
		{"ranges", b.ranges, nil},
		{"groups", b.groups, nil},
		{"joins", b.joins, nil},
		{"discovery", b.discovery, nil},
	}
}

func main() {
	quick := flag.Bool("quick", false, "fewer cases and rounds")
	asJSON := flag.Bool("json", false, "print JSON")
	var names []string
	for _, s := range new(bench).suites() {
		names = append(names, s.name)
	}
	only := flag.String("only", "", "run only these comma-separated `suites`: "+strings.Join(names, ", "))
	schemes := flag.String("schemes", "", "measure only these comma-separated `schemes`")
	rounds := flag.Uint("rounds", 0, "measure each case `n` times (default 5, or 3 with --quick)")
	window := flag.Duration("window", 200*time.Millisecond, "how long each round measures each case")
	chart := flag.String("chart", "", "also draw the transit figures in this SVG `file`")
	binary := flag.String("binary", "", "measure this mrh-nos `executable`, and build none")
	flag.Parse()
	b := &bench{binary: *binary, quick: *quick, rounds: 5, window: *window}
	if b.quick {
		b.rounds = 3
	}
	b.rounds = cmp.Or(int(*rounds), b.rounds)
	if *schemes != "" {
		b.schemes = strings.Split(*schemes, ",")
	}
	err := b.run(*only)
	if err == nil && *chart != "" {
		err = os.WriteFile(*chart, b.report.chart(), 0o644)
	}
	if err == nil {
		err = b.report.print(os.Stdout, *asJSON)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (b *bench) run(only string) (err error) {
	if os.Geteuid() != 0 {
		return errors.New("needs root, for namespaces and eBPF")
	}
	suites := b.suites()
	if only != "" {
		names := strings.Split(only, ",")
		if suites = slices.DeleteFunc(suites, func(s suite) bool { return !slices.Contains(names, s.name) }); len(suites) != len(names) {
			return fmt.Errorf("--only %s names an unknown suite", only)
		}
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	var cancel context.CancelFunc
	b.ctx, cancel = context.WithTimeout(ctx, 30*time.Minute)
	defer cancel()
	if b.dir, err = os.MkdirTemp("", "bench"); err != nil {
		return err
	}
	defer os.RemoveAll(b.dir)
	defer b.closeForwarders()
	if b.binary == "" {
		b.binary = filepath.Join(b.dir, "mrh-nos")
		if err := testenv.Build("cmd/mrh-nos", b.binary); err != nil {
			return err
		}
	}
	if err := b.prepare(suites); err != nil {
		return err
	}
	for _, s := range suites {
		fmt.Fprintln(os.Stderr, "measuring", s.name)
		if err := s.run(); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
	}
	return nil
}

func (b *bench) prepare(suites []suite) error {
	forwarders := []string{kernel}
	for _, s := range suites {
		forwarders = append(forwarders, s.forwarders...)
	}
	slices.Sort(forwarders)
	b.report = &report{Machine: describeMachine()}
	hub, err := isolated.NewHub(maxFanOut, leavesPerBranch, 1+maxFanOut)
	if err != nil {
		return err
	}
	return errors.Join(os.Setenv(lab.DirVariable, filepath.Join(b.dir, "labs")), b.start(hub, slices.Compact(forwarders)...))
}

// start sets up the chosen schemes and the named forwarders for a hub.
func (b *bench) start(hub *isolated.Hub, forwarders ...string) error {
	if hub != b.hub {
		all, err := hub.Codecs()
		if err != nil {
			return err
		}
		b.hub, b.distinct = hub, map[*isolated.Codec]*load{}
		b.codecs = slices.DeleteFunc(all, func(c *isolated.Codec) bool { return b.schemes != nil && !slices.Contains(b.schemes, c.Info.Name) })
		if len(b.codecs) < len(b.schemes) {
			return fmt.Errorf("--schemes %s names an unknown scheme, or one twice", strings.Join(b.schemes, ","))
		}
	}
	return b.startForwarders(forwarders...)
}

// pick returns all of a list's cases, or with --quick only the given ones.
func pick[T any](b *bench, all []T, quick ...T) []T {
	if b.quick {
		return quick
	}
	return all
}

// command runs a program inside a namespace.
func command(ns netns.Namespace, stdin string, args ...string) error {
	return ns.Do(func() error {
		cmd := exec.Command(args[0], args[1:]...)
		cmd.Stdin = strings.NewReader(stdin)
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%s (from iproute2): %w: %s", args[0], err, out)
		}
		return nil
	})
}
