package pluginhost

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
)

// filePrefix starts the name of a plugin's file, and of its process.
const filePrefix = "mrh-plugin-"

// A program is a plugin's executable. It stays open, so that what was checked
// is what runs, at the first start and at every restart.
type program struct {
	id      programID
	bundled bool
	path    string
	file    *os.File // nil if bundled
}

// A programID is equal for programs that may share a process.
type programID struct {
	name, pin      string
	inode          uint64
	size, modified int64
}

// findProgram returns the bundled plugin of that name, or else the one in dir.
func findProgram(dir, name, pin string) (*program, error) {
	if !identifier.MatchString(name) {
		return nil, fmt.Errorf("%q is no name for a plugin: %s", name, identifierRule)
	}
	p := &program{id: programID{name: name, pin: strings.ToLower(pin)}}
	var err error
	if p.bundled = bundled.Has(name); p.bundled {
		p.path, err = selfPath()
	} else {
		err = p.open(dir, filePrefix+name)
	}
	if err != nil {
		return nil, fmt.Errorf("plugin %s: %w", name, err)
	}
	return p, nil
}

// programAt returns the bundled plugin of that name, or else the file at that path.
func programAt(target string) (*program, error) {
	if bundled.Has(target) {
		return findProgram("", target, "")
	}
	path, err := filepath.EvalSymlinks(target)
	if err != nil {
		return nil, fmt.Errorf("%s: %w, and no bundled plugin has that name", target, withoutPath(err))
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil, fmt.Errorf("%s is a directory; name a plugin's file", target)
	}
	p := &program{id: programID{name: strings.TrimPrefix(terminal.Safe(filepath.Base(target)), filePrefix)}}
	if err := p.open(filepath.Dir(path), filepath.Base(path)); err != nil {
		return nil, err
	}
	return p, nil
}

func openDir(dir string) (*os.Root, error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, fmt.Errorf("plugin directory %s: %w", dir, withoutPath(err))
	}
	return root, nil
}

// open opens a file in dir, following no link that leads out of it.
func (p *program) open(dir, file string) error {
	if dir == "" {
		return errors.New("it is not bundled, and no plugin directory is set (--plugin-dir)")
	}
	root, err := openDir(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	if p.path, err = filepath.Abs(filepath.Join(dir, file)); err != nil {
		return err
	}
	// Without O_NONBLOCK, a FIFO would block this call for ever.
	if p.file, err = root.OpenFile(file, os.O_RDONLY|syscall.O_NONBLOCK, 0); err != nil {
		return fmt.Errorf("%s: %w", p.path, withoutPath(err))
	}
	info, err := p.check()
	if err != nil {
		p.close()
		return err
	}
	p.id.inode, p.id.size, p.id.modified = info.Sys().(*syscall.Stat_t).Ino, info.Size(), info.ModTime().UnixNano()
	return nil
}

// check refuses a file that cannot be run, or that another user could change.
func (p *program) check() (fs.FileInfo, error) {
	info, err := p.file.Stat()
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a regular file", p.path)
	case info.Mode()&0o111 == 0:
		return nil, fmt.Errorf("%s is not executable (chmod +x)", p.path)
	case info.Mode()&0o022 != 0:
		return nil, fmt.Errorf("%s is writable by others (chmod go-w)", p.path)
	case !trusted(owner(info)):
		return nil, fmt.Errorf("%s is writable by others: user %d owns it", p.path, owner(info))
	}
	return info, nil
}

func owner(info fs.FileInfo) int { return int(info.Sys().(*syscall.Stat_t).Uid) }

// trusted reports whether a user is root, this process's, or the one who ran sudo.
func trusted(uid int) bool {
	if uid == 0 || uid == os.Geteuid() || strconv.Itoa(uid) == os.Getenv("SUDO_UID") {
		return true
	}
	// In a user namespace, the machine's root has another ID: that of the owner of /.
	top, err := os.Stat("/")
	return err == nil && uid == owner(top)
}

// pin checks the program against its SHA-256, if it has one. From then on it
// runs from a copy that nobody can change.
func (p *program) pin() error {
	if p.id.pin == "" {
		return nil
	}
	if p.bundled {
		self, err := os.Open(p.path)
		if err != nil {
			return err
		}
		defer self.Close()
		return checkSum(self, "the mrh-nos binary", p.id.pin)
	}
	sealed, err := sealedCopy(p.file, filePrefix+p.id.name)
	if err != nil {
		return fmt.Errorf("copying %s: %w", p.path, err)
	}
	p.file = sealed
	return checkSum(p.file, p.path, p.id.pin)
}

func checkSum(f *os.File, what, want string) error {
	hash := sha256.New()
	if _, err := io.Copy(hash, io.NewSectionReader(f, 0, math.MaxInt64)); err != nil {
		return err
	}
	if got := hex.EncodeToString(hash.Sum(nil)); got != want {
		return fmt.Errorf("%s has SHA-256 %s, not the pinned %s", what, got, oneLine(want))
	}
	return nil
}

func (p *program) close() {
	if p.file != nil {
		p.file.Close()
	}
}

// withoutPath drops the operation and path from an error, for a message that has its own.
func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
