package netns

import (
	"os/exec"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// stopGrace is how long a process may take to obey SIGTERM.
const stopGrace = 10 * time.Second

// A Process is a child that does not outlive this process, even if that is killed.
type Process struct {
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start runs cmd in the namespace. It gets its own process group, so that Ctrl-C does
// not reach it and its parent decides when it stops.
func (ns Namespace) Start(cmd *exec.Cmd) (*Process, error) { return ns.StartWithSlack(cmd, 0) }

// StartWithSlack also lets the kernel fire the process's timers that much later. Zero stands for the usual slack.
func (ns Namespace) StartWithSlack(cmd *exec.Cmd, slack time.Duration) (*Process, error) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	p := &Process{cmd, make(chan struct{})}
	started := make(chan error, 1)
	go func() {
		defer close(p.exited)
		// Pdeathsig fires when the starting thread ends, so keep the thread until the child
		// has exited.
		err := ns.Do(func() error {
			_ = unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(slack), 0, 0, 0) // the child inherits it, and works without it
			err := cmd.Start()
			if _ = unix.Prctl(unix.PR_SET_TIMERSLACK, 0, 0, 0, 0); err != nil {
				return err
			}
			started <- nil
			_ = cmd.Wait() // cmd.ProcessState has the outcome
			return nil
		})
		if err != nil {
			started <- err
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return p, nil
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Exited is closed once the process has gone.
func (p *Process) Exited() <-chan struct{} { return p.exited }

// Kill sends SIGKILL and waits.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill()
	<-p.exited
}

// Stop sends SIGTERM and waits, and kills a process that does not obey.
func (p *Process) Stop() {
	_ = p.cmd.Process.Signal(syscall.SIGTERM)
	select {
	case <-p.exited:
	case <-time.After(stopGrace):
		p.Kill()
	}
}
