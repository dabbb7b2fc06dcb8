//go:build linux

package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
)

// tlsAddress is inside each node's namespace.
const tlsAddress = "127.0.0.1:9339"

// wrapper stands in for the binary, to give the lab's nodes a TLS listener. Frequent garbage
// collection keeps a process's memory close to what it really holds.
const wrapper = `#!/bin/sh
cd "$(dirname "$0")"
[ "$1" != run ] || set -- "$@" --listen ` + tlsAddress + ` --tls-cert node.pem --tls-key node.pem --tls-client-ca ca.pem --users users
GOGC=25 exec ./mrh-nos "$@"
`

// A network is the running lab.
type network struct {
	*lab.Running
	clients     map[string]*gnmiclient.Client // on the unix sockets
	credentials *credentialFiles
}

func main() {
	duration, datapath := flag.Duration("duration", 10*time.Minute, "how long to run, at least 30s"), forward.Kernel
	flag.Var(&datapath, "datapath", "kernel or socket")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := run(ctx, *duration, datapath); err != nil {
		fmt.Fprintln(os.Stderr, "soak:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, duration time.Duration, datapath forward.Datapath) error {
	if duration < 30*time.Second || os.Geteuid() != 0 {
		return errors.New("it needs root, and a duration of at least 30s")
	}
	dir, err := os.MkdirTemp("", "soak")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	n := &network{clients: map[string]*gnmiclient.Client{}}
	if err := n.start(ctx, dir, datapath); err != nil {
		return err
	}
	defer n.Close()
	for name, target := range n.Targets() {
		if n.clients[name], err = gnmiclient.Dial(target, gnmiclient.Options{}); err != nil {
			return err
		}
		defer n.clients[name].Close()
	}
	return n.soak(ctx, duration)
}

func (n *network) start(ctx context.Context, dir string, datapath forward.Datapath) (err error) {
	if n.credentials, err = newCredentialFiles(dir); err != nil {
		return err
	}
	executable := filepath.Join(dir, "wrapper")
	ring, err := topology.Load(testenv.Path("tests", "soak", "ring.yaml"))
	err = errors.Join(err, testenv.Build("cmd/mrh-nos", filepath.Join(dir, "mrh-nos")),
		os.WriteFile(executable, []byte(wrapper), 0o700), os.Setenv(lab.DirVariable, filepath.Join(dir, "labs")))
	if err != nil {
		return err
	}
	n.Running, err = lab.Start(ctx, ring, lab.Options{Name: "soak", Executable: executable, Datapath: datapath})
	return err
}

func (n *network) soak(ctx context.Context, duration time.Duration) error {
	stream, err := n.openStream()
	if err != nil {
		return err
	}
	defer stream.close()
	usage := usage{}
	activities := []*activity{
		{name: "bursts of traffic", every: 200 * time.Millisecond, step: stream.send},
		{name: "Sets", every: 500 * time.Millisecond, step: n.replaceTree},
		{name: "subscribers", every: time.Second, step: n.subscribe},
		{name: "joins and leaves", every: 3 * time.Second, step: n.joinAndLeave},
		{name: "new flows", every: time.Second, step: n.startFlow},
		{name: "link flaps", every: 6 * time.Second, step: n.flap},
		{name: "certificate renewals", every: 5 * time.Second, step: n.renew},
		{name: "samples", every: time.Second, step: func(ctx context.Context, _ int) error { return usage.sample(ctx, n) }},
	}
	group, ctx := errgroup.WithContext(ctx)
	end := time.Now().Add(duration)
	for _, a := range activities {
		group.Go(func() error { return a.run(ctx, end) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	for _, a := range activities {
		fmt.Printf("%d %s\n", a.steps, a.name)
	}
	return errors.Join(stream.report(os.Stdout), usage.report(os.Stdout))
}

// An activity repeats a step, which gets its number. Any failure ends the soak.
type activity struct {
	name  string
	every time.Duration
	step  func(ctx context.Context, i int) error
	steps int
}

func (a *activity) run(ctx context.Context, end time.Time) error {
	const stepTimeout = time.Minute
	for ticks := time.Tick(a.every); time.Now().Before(end); a.steps++ {
		stepCtx, cancel := context.WithTimeout(ctx, stepTimeout)
		err := a.step(stepCtx, a.steps)
		if cancel(); err != nil {
			return fmt.Errorf("%s, step %d: %w", a.name, a.steps, err)
		}
		select {
		case <-ticks:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
