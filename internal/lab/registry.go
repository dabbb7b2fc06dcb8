//go:build linux

package lab

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
)

// DirVariable names the environment variable that overrides where labs keep their files.
const DirVariable = "MRH_NOS_LAB_DIR"

const (
	baseDirName = "mrh-nos-lab"
	stateFile   = "lab.json"
)

// ErrNotRunning means that no supervisor holds the lock on a lab's directory.
var ErrNotRunning = errors.New("is not running")

// baseDir returns the directory that holds one subdirectory for each of this user's
// labs.
func baseDir() string {
	switch override, runtime := os.Getenv(DirVariable), os.Getenv("XDG_RUNTIME_DIR"); {
	case override != "":
		return override
	case os.Geteuid() == 0:
		return filepath.Join("/run", baseDirName)
	case runtime != "" && unix.Access(runtime, unix.W_OK) == nil: // after su, the variable may name another user's directory
		return filepath.Join(runtime, baseDirName)
	}
	return filepath.Join(os.TempDir(), fmt.Sprintf("%s-%d", baseDirName, os.Geteuid()))
}

// CheckName refuses a name that could not be a lab's.
func CheckName(name string) error {
	if !safeName.MatchString(name) {
		return fmt.Errorf("lab name %q: use up to 32 letters, digits, - and _", name)
	}
	return nil
}

// dirOf returns a lab's directory. It refuses a base directory that another user owns
// or can write to, since that user could have forged its contents.
func dirOf(name string) (string, error) {
	if err := CheckName(name); err != nil {
		return "", err
	}
	info, err := os.Lstat(baseDir())
	if err == nil && (!info.IsDir() || int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() || info.Mode()&0o022 != 0) {
		return "", fmt.Errorf("%s is not a directory that only you can write; set %s to one", baseDir(), DirVariable)
	}
	return filepath.Abs(filepath.Join(baseDir(), name))
}

// lockDir locks a lab's directory with flock. The supervisor holds the exclusive lock
// until it exits, so the lock shows whether the lab is running.
func lockDir(dir string, how int) (*os.File, error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(f.Fd()), how); err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

// lockName returns a lab's directory, locked and empty.
func lockName(name string) (string, *os.File, error) {
	if err := os.MkdirAll(baseDir(), 0o700); err != nil {
		return "", nil, err
	}
	dir, err := dirOf(name)
	if err != nil {
		return "", nil, err
	}
	if err := removeStale(dir); err != nil {
		return "", nil, err
	}
	err = os.MkdirAll(dir, 0o700)
	var lock *os.File
	if err == nil {
		lock, err = lockDir(dir, syscall.LOCK_EX|syscall.LOCK_NB)
	}
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = fmt.Errorf("lab %q is already running: take it down, or choose another --name", name)
	}
	return dir, lock, err
}

// removeStale removes the directory that a killed supervisor left behind. It refuses
// one that has files but no state file, so that a mistaken DirVariable deletes no
// unrelated files.
func removeStale(dir string) error {
	lock, err := lockDir(dir, syscall.LOCK_EX|syscall.LOCK_NB)
	if err != nil {
		return nil
	}
	entries, _ := os.ReadDir(dir)
	if _, err := os.Stat(filepath.Join(dir, stateFile)); err != nil && len(entries) > 0 {
		_ = lock.Close()
		return fmt.Errorf("%s exists and is not a lab's", dir)
	}
	removeAndUnlock(dir, lock)
	return nil
}

func removeAndUnlock(dir string, lock *os.File) {
	_ = os.RemoveAll(dir)
	if strings.HasPrefix(filepath.Base(baseDir()), baseDirName) {
		_ = os.Remove(filepath.Dir(dir)) // fails while other labs run
	}
	_ = lock.Close()
}

func (l *Lab) save() error {
	data, err := json.Marshal(l)
	if err != nil {
		return err
	}
	path := filepath.Join(l.Dir, stateFile)
	if err := os.WriteFile(path+".new", data, 0o600); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

// Find returns a running lab.
func Find(name string) (*Lab, error) {
	l, err := readState(name)
	if err == nil && l.isStarting() {
		return nil, fmt.Errorf("lab %q is still starting", name)
	}
	return l, suggestLab(name, err)
}

func (l *Lab) isStarting() bool { return len(l.Nodes) == 0 }

// running returns this user's labs, by name.
func running() (labs []*Lab) {
	entries, _ := os.ReadDir(baseDir()) // there is none until a lab runs
	for _, entry := range entries {
		if l, err := readState(entry.Name()); err == nil {
			labs = append(labs, l)
		}
	}
	return labs
}

// suggestLab adds the nearest running labs to ErrNotRunning.
func suggestLab(name string, err error) error {
	if !errors.Is(err, ErrNotRunning) {
		return err
	}
	return fmt.Errorf("%w%s", err, suggest.Among(name, running(), func(l *Lab) string { return l.Name }))
}

func readState(name string) (*Lab, error) {
	dir, err := dirOf(name)
	if err != nil {
		return nil, err
	}
	lock, err := lockDir(dir, syscall.LOCK_SH|syscall.LOCK_NB)
	if err == nil {
		_ = lock.Close()
	}
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("lab %q %w", name, ErrNotRunning)
	}
	data, err := os.ReadFile(filepath.Join(dir, stateFile))
	if err != nil {
		return nil, err
	}
	l := new(Lab)
	if err := json.Unmarshal(data, l); err != nil {
		return nil, fmt.Errorf("%s: %w", filepath.Join(dir, stateFile), err)
	}
	return l, nil
}

// Down stops a lab, and returns once its supervisor has exited. It also removes the
// files of a lab whose supervisor was killed.
func Down(name string) error {
	dir, err := dirOf(name)
	if err != nil {
		return err
	}
	l, err := readState(name)
	if _, statErr := os.Stat(dir); errors.Is(err, ErrNotRunning) && statErr == nil {
		return removeStale(dir)
	} else if err != nil {
		return suggestLab(name, err)
	}
	if err := syscall.Kill(l.PID, syscall.SIGTERM); err != nil {
		return fmt.Errorf("stop lab %q: %w", name, err)
	}
	if lock, err := lockDir(dir, syscall.LOCK_EX); err == nil {
		removeAndUnlock(dir, lock)
	}
	return nil
}
