//go:build linux

package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Privileged reports whether this process can make namespaces as it is.
func Privileged() bool { return os.Geteuid() == 0 }

// explainDenial says what to do where namespaces are forbidden.
func explainDenial(err error) error {
	for _, denial := range []error{syscall.EPERM, syscall.EACCES, syscall.ENOSPC, syscall.EINVAL} {
		if errors.Is(err, denial) {
			return fmt.Errorf("a lab needs network namespaces, and this system refuses them (%w): run it with sudo "+
				"(in a container, with CAP_SYS_ADMIN), or allow user namespaces with the sysctls "+
				"user.max_user_namespaces, kernel.unprivileged_userns_clone and kernel.apparmor_restrict_unprivileged_userns", denial)
		}
	}
	return err
}

// self returns a command that runs this program again, with these arguments, as
// the root of a new user namespace unless it is root already.
func self(ctx context.Context, args []string) (*exec.Cmd, error) {
	executable, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, executable, args...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.Env = append(os.Environ(), DirVariable+"="+home())
	cmd.SysProcAttr = &syscall.SysProcAttr{}
	if !Privileged() {
		cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	return cmd, nil
}

// RerunPrivileged runs this program's own command line in a user namespace, and
// returns its exit status.
func RerunPrivileged(ctx context.Context) (int, error) {
	cmd, err := self(ctx, os.Args[1:])
	if err != nil {
		return 0, err
	}
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr.Pdeathsig = syscall.SIGTERM
	if err := cmd.Start(); err != nil {
		return 0, explainDenial(err)
	}
	_ = cmd.Wait() // the child has printed its own error
	return cmd.ProcessState.ExitCode(), nil
}

// Detach runs this program again as a keeper that outlives it, and returns once
// the keeper has called Detached. If it exits instead, its last words are the error.
func Detach(ctx context.Context, args []string) error {
	// The keeper is cancelled only while it starts.
	starting, cancel := context.WithCancel(context.Background())
	defer context.AfterFunc(ctx, cancel)()
	cmd, err := self(starting, args)
	if err != nil {
		return err
	}
	cmd.SysProcAttr.Setsid = true
	stderr, err := cmd.StderrPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return explainDenial(err)
	}
	said, _ := io.ReadAll(stderr)
	if string(said) == detached {
		return nil
	}
	if err := cmd.Wait(); len(said) == 0 {
		return fmt.Errorf("the lab's keeper ended: %w", err)
	}
	return errors.New(strings.TrimPrefix(strings.TrimSpace(string(said)), "mrh-nos: "))
}

const detached = "ready\n"

// Detached lets Detach return in the parent.
func Detached() error {
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer null.Close()
	if _, err := os.Stderr.WriteString(detached); err != nil {
		return err
	}
	return unix.Dup2(int(null.Fd()), unix.Stderr)
}

// Exec replaces this process with a command inside a node or host.
func (l *Lab) Exec(name string, command []string) error {
	ns, err := l.Namespace(name)
	if err != nil {
		return err
	}
	path, err := exec.LookPath(command[0])
	if err != nil {
		return err
	}
	if l.Outside() {
		return l.nsenter(append([]string{"--net=" + string(ns), "--"}, command...))
	}
	return ns.Do(func() error { return syscall.Exec(path, command, os.Environ()) })
}

// Outside reports whether the lab lies in a user namespace that this process is not in.
func (l *Lab) Outside() bool {
	own, _ := os.Readlink("/proc/self/ns/user")
	labs, _ := os.Readlink(fmt.Sprintf("/proc/%d/ns/user", l.PID))
	return own != labs
}

// RerunInside replaces this process with its own command line, run in the lab's user namespace.
func (l *Lab) RerunInside() error {
	executable, err := os.Executable()
	if err != nil {
		return err
	}
	return l.nsenter(append([]string{fmt.Sprintf("--net=/proc/%d/ns/net", l.PID), "--", executable}, os.Args[1:]...))
}

// nsenter does what Go cannot: only a process with one thread may join a user namespace.
func (l *Lab) nsenter(args []string) error {
	path, err := exec.LookPath("nsenter")
	if err != nil {
		return fmt.Errorf("entering a lab without root needs nsenter, from util-linux: %w", err)
	}
	args = append([]string{"nsenter", "--target", strconv.Itoa(l.PID), "--user", "--preserve-credentials"}, args...)
	return syscall.Exec(path, args, append(os.Environ(), DirVariable+"="+home()))
}
