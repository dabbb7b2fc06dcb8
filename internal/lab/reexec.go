//go:build linux

package lab

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Privileged reports whether this process can create network namespaces without first
// entering a user namespace.
func Privileged() bool { return os.Geteuid() == 0 }

// explainDenial replaces an error that means "namespaces are forbidden here" with one
// that says how to allow them.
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

// selfCommand returns a command that runs this program again, with these arguments, as
// the root of a new user namespace unless it is root already.
func selfCommand(ctx context.Context, args []string) (*exec.Cmd, error) {
	executable, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, executable, args...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.Env = append(os.Environ(), DirVariable+"="+baseDir())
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
	cmd, err := selfCommand(ctx, os.Args[1:])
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

// Detach runs this program again in the background as a lab's supervisor, and returns
// once the supervisor has called Detached. Until then, progress gets what it passes to
// ReportProgress. If it exits instead, what else it wrote to standard error becomes the error.
func Detach(ctx context.Context, args []string, progress func(step string)) error {
	// ctx stops the supervisor only until Detach returns.
	starting, cancel := context.WithCancel(context.Background())
	defer context.AfterFunc(ctx, cancel)()
	cmd, err := selfCommand(starting, args)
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
	var output string
	for lines := bufio.NewScanner(stderr); lines.Scan(); {
		if step, ok := strings.CutPrefix(lines.Text(), progressPrefix); ok {
			progress(step)
		} else {
			output += lines.Text() + "\n"
		}
	}
	if output == readyMessage {
		return nil
	}
	if err := cmd.Wait(); len(output) == 0 {
		return fmt.Errorf("the lab's supervisor ended: %w", err)
	}
	return errors.New(strings.TrimPrefix(strings.TrimSpace(output), "mrh-nos: "))
}

const (
	readyMessage   = "ready\n"
	progressPrefix = "progress: "
)

// ReportProgress tells the parent process, which waits in Detach, how far the start has come.
func ReportProgress(step string) { fmt.Fprintln(os.Stderr, progressPrefix+step) }

// Detached tells the parent process, which waits in Detach, that the lab is ready. It
// also redirects standard error to /dev/null, which closes the pipe to the parent.
func Detached() error {
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer null.Close()
	if _, err := os.Stderr.WriteString(readyMessage); err != nil {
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

// nsenter replaces this process with nsenter(1), to join the lab's user namespace.
// Only a single-threaded process may join one, so a Go program cannot do it itself.
func (l *Lab) nsenter(args []string) error {
	path, err := exec.LookPath("nsenter")
	if err != nil {
		return fmt.Errorf("entering a lab without root needs nsenter, from util-linux: %w", err)
	}
	args = append([]string{"nsenter", "--target", strconv.Itoa(l.PID), "--user", "--preserve-credentials"}, args...)
	return syscall.Exec(path, args, append(os.Environ(), DirVariable+"="+baseDir()))
}
