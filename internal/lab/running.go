//go:build linux

package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/sdnotify"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

const (
	// maxStartingNodes limits how many nodes start at once, so that the plugins of a
	// large lab are not starved of CPU as they start.
	maxStartingNodes = 4
	startTimeout     = time.Minute
	// While a Go program waits for a CPU, its runtime wakes every 20 µs and its idle threads spin, which makes the others
	// wait longer. So with more than crowded nodes for each CPU, each runs Go code on one thread, and its timers get crowdedSlack.
	crowded, crowdedSlack = 8, 500 * time.Microsecond
)

// Options are a lab's settings.
type Options struct {
	Name string
	// Executable is the mrh-nos binary that the nodes run.
	Executable string
	Datapath   forward.Datapath
	PluginDir  string
	// LowMemory runs the nodes with --low-memory.
	LowMemory bool
	// Controller starts a controller, which no stream needs. It reads the topology's file itself.
	Controller bool
	// Discover gives the nodes a key and their interfaces as flags, and no configuration.
	Discover bool
	// File says how the topology's file was read.
	File topology.Options
	// Progress, if set, is told each step of the start.
	Progress func(step string)
}

// A Running is a lab that this process supervises.
type Running struct {
	Lab
	options    Options
	lock       *os.File
	namespaces netns.Set
	controller *netns.Process
	flags      map[string][]string // of each node, with Discover

	mu    sync.Mutex
	nodes map[string]*netns.Process
}

// Start builds a lab, and returns once it carries packets. A failure, or the end
// of ctx before then, leaves nothing behind.
func Start(ctx context.Context, t *topology.Topology, o Options) (*Running, error) {
	dir, lock, err := lockName(o.Name)
	if err != nil {
		return nil, err
	}
	if o.Progress == nil {
		o.Progress = func(string) {}
	}
	r := &Running{
		Lab:     Lab{Name: o.Name, Dir: dir, Topology: t.Name, Locations: fleet.Locations(t), PID: os.Getpid()},
		options: o, lock: lock, nodes: map[string]*netns.Process{},
	}
	if err := r.start(ctx, t); err != nil {
		r.Close()
		if ctx.Err() != nil {
			return nil, errors.New("interrupted")
		}
		return nil, err
	}
	return r, nil
}

func (r *Running) start(ctx context.Context, t *topology.Topology) error {
	// Save the state first, so that "lab down" can stop a lab that is still starting.
	if err := r.save(); err != nil {
		return err
	}
	r.options.Progress("making the namespaces and links")
	if err := r.buildNetwork(t); err != nil {
		return err
	}
	configure := r.configure
	if r.options.Discover {
		if err := r.prepareDiscovery(t); err != nil {
			return err
		}
		configure = r.awaitDiscovery
	}
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(maxStartingNodes)
	for i := range r.Nodes {
		n := &r.Nodes[i]
		file := filepath.Join(r.Dir, fileName(t.Node(n.Name)))
		n.GNMI, n.Log = "unix://"+file+".sock", file+".log"
		group.Go(func() error { return r.StartNode(groupCtx, n.Name) })
		r.options.Progress(fmt.Sprintf("starting router %d of %d", i+1, len(r.Nodes)))
	}
	if err := group.Wait(); err != nil {
		return err
	}

	if err := configure(ctx, t); err != nil {
		return err
	}
	if err := r.save(); err != nil || !r.options.Controller {
		return err
	}
	return r.startController(ctx, t.Name)
}

var safeName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,31}$`)

// fileName returns what a node's files are named after: its name if that is
// harmless in a path, else its index.
func fileName(n *topology.Node) string {
	if safeName.MatchString(n.Name) {
		return n.Name
	}
	return fmt.Sprintf("node.%d", n.Index)
}

// StartNode starts a node's process and waits until it listens. A node that ran
// before finds its stored configuration.
func (r *Running) StartNode(ctx context.Context, name string) error {
	n := r.Node(name)
	args := []string{"run", "--listen", n.GNMI, "--state-dir", strings.TrimSuffix(n.Log, ".log") + ".state"}
	if r.options.Datapath != "" {
		args = append(args, "--datapath", string(r.options.Datapath))
	}
	if r.options.PluginDir != "" {
		args = append(args, "--plugin-dir", r.options.PluginDir)
	}
	if r.options.LowMemory {
		args = append(args, "--low-memory")
	}
	p, err := r.spawn(ctx, n.Namespace, n.Log, append(args, r.flags[name]...))
	if err != nil {
		return fmt.Errorf("node %q: %w", name, err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.nodes[name], n.PID = p, p.PID()
	return nil
}

// Process returns a node's latest process.
func (r *Running) Process(name string) *netns.Process {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.nodes[name]
}

func (r *Running) startController(ctx context.Context, topologyFile string) error {
	r.options.Progress("starting the controller")
	ns, err := r.namespaces.New()
	if err != nil {
		return err
	}
	args := []string{"controller", "--lab", r.Name, "--cost", r.options.File.Cost, "--", topologyFile}
	if r.controller, err = r.spawn(ctx, ns, filepath.Join(r.Dir, "lab.controller.log"), args); err != nil {
		return fmt.Errorf("controller: %w", err)
	}
	r.ControllerPID = r.controller.PID()
	return r.save()
}

// spawn runs mrh-nos, and waits until it says that it is ready.
func (r *Running) spawn(ctx context.Context, ns netns.Namespace, logPath string, args []string) (*netns.Process, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	log, err := os.OpenFile(logPath, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := exec.Command(r.options.Executable, args...)
	cmd.Stdout, cmd.Stderr = log, log
	var ready *sdnotify.Listener
	if err := ns.Do(func() (err error) { ready, err = sdnotify.Listen(); return err }); err != nil {
		return nil, err
	}
	defer ready.Close()
	var slack time.Duration
	if len(r.Nodes) > crowded*runtime.NumCPU() {
		slack, cmd.Env = crowdedSlack, []string{"GOMAXPROCS=1"} // the user's own setting follows, and wins
	}
	cmd.Env = append(append(cmd.Env, os.Environ()...), ready.Env())
	p, err := ns.StartWithSlack(cmd, slack)
	if err != nil {
		return nil, err
	}
	select {
	case <-ready.Ready():
		return p, nil
	case <-p.Exited():
		return nil, errors.New(exitReason(logPath, cmd.ProcessState))
	case <-ctx.Done():
		err = ctx.Err()
	case <-time.After(startTimeout):
		err = fmt.Errorf("not ready after %s", startTimeout)
	}
	p.Stop()
	return nil, err
}

// exitReason returns the error that a process logged before it exited, or else its
// exit status.
func exitReason(logPath string, state *os.ProcessState) string {
	log, _ := os.ReadFile(logPath)
	if _, cause, ok := strings.Cut("\n"+string(log), "\nmrh-nos: "); ok {
		return strings.TrimSpace(cause)
	}
	return state.String()
}

// Close stops the lab's processes, and removes its namespaces and files.
func (r *Running) Close() {
	if r.controller != nil {
		r.controller.Stop()
	}
	var stopping sync.WaitGroup
	for _, p := range r.nodes {
		stopping.Go(p.Stop)
	}
	stopping.Wait()
	r.namespaces.Close()
	removeAndUnlock(r.Dir, r.lock)
}
