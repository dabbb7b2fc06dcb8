package pluginhost

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/hashicorp/go-plugin"

	"github.com/mrh-nos/mrh-nos/internal/base/pluginproto"
)

// inheritedEnv is all that a plugin sees of the node's environment, which may hold secrets.
var inheritedEnv = []string{"PATH", "HOME", "TMPDIR", "LANG", "TZ", "GODEBUG", "GOGC", "GOMAXPROCS", "GORACE", "GOCOVERDIR"}

// outputGrace is how long to keep reading output after a plugin has exited, since its
// children may hold the pipes open.
const outputGrace = 250 * time.Millisecond

// A child is a plugin's operating-system process. It replaces go-plugin's own runner,
// which can neither confine a process nor validate what it prints.
type child struct {
	ctx       context.Context // the process is killed when it ends
	program   *program
	output    *output
	env       []string
	socketDir string

	pid       int
	handshake string
	exited    chan struct{} // closed once exit is set
	exit      error         // never nil: any exit of a plugin is a failure
	dialed    chan struct{} // closed once go-plugin has tried to connect
}

// Start returns when the process has printed a valid handshake, or has ended.
func (c *child) Start(context.Context) error {
	started := make(chan struct{})
	go func() {
		defer close(c.exited)
		c.exit = c.run(started)
	}()
	select {
	case <-started:
	case <-c.exited:
		return c.exit
	}
	select {
	case c.handshake = <-c.output.firstLine:
	case <-c.exited:
		if len(c.output.firstLine) == 0 {
			return fmt.Errorf("it is no mrh-nos plugin, or failed to start: %w", c.exit)
		}
		c.handshake = <-c.output.firstLine
	}
	return checkHandshake(c.handshake, c.socketDir)
}

// run runs the process, and says how it ended.
func (c *child) run(started chan<- struct{}) error {
	cmd := &exec.Cmd{
		Args: c.args(), Env: c.environment(), Dir: "/",
		Stdout: c.output.stdout(), Stderr: c.output.stream(), WaitDelay: outputGrace,
		// In its own session, a plugin has no controlling terminal and gets no Ctrl-C.
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	// Nothing is written to this pipe. End of file on it tells the plugin that the node
	// has exited.
	stdin, nodeEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer stdin.Close()
	defer nodeEnd.Close()
	cmd.Stdin = stdin

	var stopKill func() bool
	err = runConfined(cmd, c.program, func() {
		c.pid = cmd.Process.Pid
		stopKill = context.AfterFunc(c.ctx, c.killGroup)
		close(started)
	})
	if cmd.Process == nil {
		return cannotRun(c.program.path, err)
	}
	stopKill()
	c.killGroup()
	if reason := c.output.exitReason(); reason != "" {
		return fmt.Errorf("it ended (%s) after printing: %s", cmd.ProcessState, reason)
	}
	return fmt.Errorf("it ended (%s)", cmd.ProcessState)
}

// killGroup ends the process and those that it started. A plugin has no state to save.
func (c *child) killGroup() { _ = syscall.Kill(-c.pid, syscall.SIGKILL) }

func (c *child) args() []string {
	name := filePrefix + c.program.id.name
	var magic [2]byte
	if !c.program.bundled {
		_, _ = c.program.file.ReadAt(magic[:], 0)
	}
	if string(magic[:]) == "#!" {
		// The kernel replaces a script's first argument, so repeat the name to keep it visible
		// in ps.
		return []string{name, name}
	}
	return []string{name}
}

func (c *child) environment() []string {
	env := c.env
	for _, key := range inheritedEnv {
		if value, ok := os.LookupEnv(key); ok {
			env = append(env, key+"="+value)
		}
	}
	if c.program.bundled {
		env = append(env, bundledEnv+"="+c.program.id.name)
	}
	return env
}

func cannotRun(path string, err error) error {
	switch {
	case errors.Is(err, syscall.ENOEXEC):
		return fmt.Errorf("%s is no program for this machine: %w", path, syscall.ENOEXEC)
	case errors.Is(err, syscall.ENOENT):
		return fmt.Errorf("%s needs an interpreter or loader that is missing", path)
	default:
		return fmt.Errorf("cannot run %s: %w", path, withoutPath(err))
	}
}

// checkHandshake validates the line CORE|VERSION|NETWORK|ADDRESS|PROTOCOL before
// go-plugin sees it.
func checkHandshake(line, socketDir string) error {
	f := strings.Split(strings.TrimSpace(line), "|")
	switch {
	case len(f) < 5 || f[0] != strconv.Itoa(plugin.CoreProtocolVersion):
		return fmt.Errorf("it is no mrh-nos plugin: it printed %.80q instead of a handshake", line)
	case f[1] != strconv.Itoa(pluginproto.Version):
		return fmt.Errorf("it speaks protocol version %.20s, and this mrh-nos speaks version %d", oneLine(f[1]), pluginproto.Version)
	case f[4] != string(plugin.ProtocolGRPC) || len(f) > 5 && f[5] != "":
		return errors.New("it is no mrh-nos plugin: its handshake does not offer plain gRPC")
	case f[2] != "unix" || filepath.Dir(f[3]) != socketDir:
		return fmt.Errorf("it must listen on a unix socket in $%s, not on %.120q", plugin.EnvUnixSocketDir, f[2]+":"+f[3])
	}
	return nil
}

// Wait does not report an exit until go-plugin has tried to connect. Told earlier,
// go-plugin would leak a gRPC client that redials forever.
func (c *child) Wait(context.Context) error {
	<-c.exited
	<-c.dialed
	return nil
}

// Kill does nothing, because every caller that stops go-plugin's client also cancels
// ctx, which kills the process.
func (c *child) Kill(context.Context) error { return nil }

func (c *child) Stdout() io.ReadCloser { return io.NopCloser(strings.NewReader(c.handshake)) }
func (c *child) Stderr() io.ReadCloser { return io.NopCloser(strings.NewReader("")) }

func (c *child) Name() string                    { return c.program.id.name }
func (c *child) ID() string                      { return strconv.Itoa(c.pid) }
func (c *child) Diagnose(context.Context) string { return "" }

func (c *child) PluginToHost(network, addr string) (string, string, error) { return network, addr, nil }
func (c *child) HostToPlugin(network, addr string) (string, string, error) { return network, addr, nil }
