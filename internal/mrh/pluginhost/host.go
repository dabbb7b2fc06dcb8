// Package pluginhost runs scheme plugins as child processes, and isolates its caller
// from their faults: it confines them, checks that every answer is well formed, and
// restarts one that crashes or hangs.
//
// Everything here is safe to call from several goroutines.
package pluginhost

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

var (
	// ErrUnavailable means that the plugin is down, or went down during the call.
	// The same call may succeed later.
	ErrUnavailable = errors.New("plugin unavailable")
	// ErrBadAnswer means that the plugin broke the protocol, or that its scheme panicked.
	ErrBadAnswer = errors.New("bad answer from plugin")

	errClosed = fmt.Errorf("%w: closed", ErrUnavailable)
)

// Config holds a Host's settings. Every field may be zero.
type Config struct {
	// Dir holds the plugins that are not bundled, as executables named mrh-plugin-NAME.
	Dir    string
	Logger hclog.Logger
	// ShareBundled runs all bundled plugins in one process. That takes less memory, but they fail together.
	ShareBundled bool
	// OnChange is called after a plugin's [Status] has changed, on a goroutine of
	// its own and with no lock held. One call may stand for several changes, and
	// one may still be running when [Host.Close] returns.
	OnChange func()
	// A plugin that takes longer than these is taken to hang, and is killed.
	// The defaults allow for a machine that is badly overloaded.
	StartTimeout   time.Duration
	ForwardTimeout time.Duration
	CallTimeout    time.Duration // of every other call
}

const (
	defaultStartTimeout   = 20 * time.Second
	defaultForwardTimeout = 3 * time.Second
	defaultCallTimeout    = 10 * time.Second
)

// A Host runs the plugins of the schemes that are open.
type Host struct {
	config  Config
	ctx     context.Context // ends with Close
	cancel  context.CancelCauseFunc
	changes chan struct{}
	running sync.WaitGroup

	mu      sync.Mutex // also guards each supervisor's users
	plugins map[programID]*supervisor
}

// New returns a Host that runs nothing yet. The program must have called [ServeIfChild].
func New(c Config) (*Host, error) {
	if isChild() {
		// Without this, each child would start children of its own.
		return nil, errors.New("this process was started as a plugin, but did not call pluginhost.ServeIfChild")
	}
	if c.Logger == nil {
		c.Logger = hclog.NewNullLogger()
	}
	if c.Dir != "" {
		root, err := openDir(c.Dir)
		if err != nil {
			return nil, err
		}
		root.Close()
	}
	c.StartTimeout = cmp.Or(c.StartTimeout, defaultStartTimeout)
	c.ForwardTimeout = cmp.Or(c.ForwardTimeout, defaultForwardTimeout)
	c.CallTimeout = cmp.Or(c.CallTimeout, defaultCallTimeout)
	h := &Host{config: c, changes: make(chan struct{}, 1), plugins: map[programID]*supervisor{}}
	h.ctx, h.cancel = context.WithCancelCause(context.Background())
	if c.OnChange != nil {
		go h.announceChanges()
	}
	return h, nil
}

// Close ends every plugin, and returns when they have exited.
func (h *Host) Close() {
	h.mu.Lock()
	h.cancel(errClosed)
	h.mu.Unlock()
	h.running.Wait()
}

// Open starts the entry's plugin, and returns the scheme once the plugin has accepted
// its settings. It ignores entry.Disabled.
//
// Schemes share a process if they name the same plugin and SHA-256, and its file has
// not changed. So a replaced file runs beside the old one until the old one's schemes
// are closed.
func (h *Host) Open(ctx context.Context, entry config.Scheme) (*Scheme, error) {
	prog, err := findProgram(h.config.Dir, cmp.Or(entry.Plugin, defaultPlugin(entry.Name)), entry.SHA256)
	if err != nil {
		return nil, err
	}
	if h.config.ShareBundled && prog.bundled && prog.id.name == defaultPlugin(entry.Name) {
		prog.id.name = allBundled
	}
	return h.open(ctx, prog, entry)
}

func (h *Host) open(ctx context.Context, prog *program, entry config.Scheme) (*Scheme, error) {
	plugin, err := h.acquire(ctx, prog)
	if err != nil {
		return nil, err
	}
	defer h.release(plugin)
	return plugin.open(ctx, entry)
}

// acquire takes ownership of prog, and returns its supervisor after the plugin's first
// start. The caller must release it.
func (h *Host) acquire(ctx context.Context, prog *program) (*supervisor, error) {
	s, err := h.addUser(prog)
	if err != nil {
		return nil, err
	}
	select {
	case <-s.started:
		err = s.startErr
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	if err != nil {
		h.release(s)
		return nil, fmt.Errorf("plugin %s: %w", s.name, err)
	}
	return s, nil
}

// addUser counts one more user of prog's supervisor, which it starts if there is none.
func (h *Host) addUser(prog *program) (*supervisor, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.ctx.Err() != nil {
		prog.close()
		return nil, errClosed
	}
	s := h.plugins[prog.id]
	if s == nil {
		s = newSupervisor(h, prog)
		h.plugins[prog.id] = s
		h.running.Go(s.run)
	} else {
		prog.close()
	}
	s.users++
	return s, nil
}

// retain counts one more user of a supervisor that the caller has already acquired.
func (h *Host) retain(s *supervisor) {
	h.mu.Lock()
	defer h.mu.Unlock()
	s.users++
}

// release ends the plugin if that was its last user.
func (h *Host) release(s *supervisor) {
	h.mu.Lock()
	s.users--
	last := s.users == 0
	if last {
		delete(h.plugins, s.program.id)
	}
	h.mu.Unlock()
	if last {
		s.cancel(errClosed)
		<-s.done
	}
}

func (h *Host) changed() {
	select {
	case h.changes <- struct{}{}:
	default:
	}
}

func (h *Host) announceChanges() {
	for {
		select {
		case <-h.changes:
			h.config.OnChange()
		case <-h.ctx.Done():
			return
		}
	}
}
