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
)

// DirVariable names the environment variable that overrides where labs keep their files.
const DirVariable = "MRH_NOS_LAB_DIR"

const (
	homeName   = "mrh-nos-lab"
	recordFile = "lab.json"
)

// ErrNotRunning means that no keeper holds a lab's name.
var ErrNotRunning = errors.New("is not running")

// home returns the directory that has one below it for each of this user's labs.
func home() string {
	switch override, runtime := os.Getenv(DirVariable), os.Getenv("XDG_RUNTIME_DIR"); {
	case override != "":
		return override
	case os.Geteuid() == 0:
		return filepath.Join("/run", homeName)
	case runtime != "" && unix.Access(runtime, unix.W_OK) == nil: // su keeps another user's
		return filepath.Join(runtime, homeName)
	}
	return filepath.Join(os.TempDir(), fmt.Sprintf("%s-%d", homeName, os.Geteuid()))
}

// CheckName refuses a name that could not be a lab's.
func CheckName(name string) error {
	if !plainName.MatchString(name) {
		return fmt.Errorf("lab name %q: use up to 32 letters, digits, - and _", name)
	}
	return nil
}

// dirOf returns a lab's directory, if nobody else could have planted it.
func dirOf(name string) (string, error) {
	if err := CheckName(name); err != nil {
		return "", err
	}
	info, err := os.Lstat(home())
	if err == nil && (!info.IsDir() || int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() || info.Mode()&0o022 != 0) {
		return "", fmt.Errorf("%s is not a directory that only you can write; set %s to one", home(), DirVariable)
	}
	return filepath.Abs(filepath.Join(home(), name))
}

// lockDir locks a lab's directory. Its keeper holds the lock for as long as it lives.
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

// claimName returns a lab's directory, locked and empty.
func claimName(name string) (string, *os.File, error) {
	if err := os.MkdirAll(home(), 0o700); err != nil {
		return "", nil, err
	}
	dir, err := dirOf(name)
	if err != nil {
		return "", nil, err
	}
	if err := removeDead(dir); err != nil {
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

// removeDead removes what a killed keeper left. It knows such a directory by its
// record, so that a mistaken DirVariable costs nobody their files.
func removeDead(dir string) error {
	lock, err := lockDir(dir, syscall.LOCK_EX|syscall.LOCK_NB)
	if err != nil {
		return nil
	}
	entries, _ := os.ReadDir(dir)
	if _, err := os.Stat(filepath.Join(dir, recordFile)); err != nil && len(entries) > 0 {
		_ = lock.Close()
		return fmt.Errorf("%s exists and is not a lab's", dir)
	}
	release(dir, lock)
	return nil
}

func release(dir string, lock *os.File) {
	_ = os.RemoveAll(dir)
	if strings.HasPrefix(filepath.Base(home()), homeName) {
		_ = os.Remove(filepath.Dir(dir)) // fails while other labs run
	}
	_ = lock.Close()
}

func (l *Lab) save() error {
	data, err := json.Marshal(l)
	if err != nil {
		return err
	}
	path := filepath.Join(l.Dir, recordFile)
	if err := os.WriteFile(path+".new", data, 0o600); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

// Find returns a running lab.
func Find(name string) (*Lab, error) {
	l, err := readRecord(name)
	if err == nil && len(l.Nodes) == 0 {
		return nil, fmt.Errorf("lab %q is still starting", name)
	}
	return l, err
}

func readRecord(name string) (*Lab, error) {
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
	data, err := os.ReadFile(filepath.Join(dir, recordFile))
	if err != nil {
		return nil, err
	}
	l := new(Lab)
	if err := json.Unmarshal(data, l); err != nil {
		return nil, fmt.Errorf("%s: %w", filepath.Join(dir, recordFile), err)
	}
	return l, nil
}

// Down stops a lab, and returns once it has gone. It also clears away a lab
// whose keeper was killed.
func Down(name string) error {
	dir, err := dirOf(name)
	if err != nil {
		return err
	}
	l, err := readRecord(name)
	if _, statErr := os.Stat(dir); errors.Is(err, ErrNotRunning) && statErr == nil {
		return removeDead(dir)
	} else if err != nil {
		return err
	}
	if err := syscall.Kill(l.PID, syscall.SIGTERM); err != nil {
		return fmt.Errorf("stop lab %q: %w", name, err)
	}
	if lock, err := lockDir(dir, syscall.LOCK_EX); err == nil {
		release(dir, lock)
	}
	return nil
}
