package testenv

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"time"
)

// Go returns a go command that runs at the root of the repository. Tests must
// start the go command this way. "go test" replays a cached result unless a file
// that the test itself opened has changed, and it cannot see what a child
// process reads. So Go first opens every directory of the repository, which makes
// the size and time of each file there part of the cache key.
func Go(args ...string) *exec.Cmd {
	cmd := exec.Command("go", args...)
	cmd.Dir = Path()
	if _, err := firstRead(); err != nil {
		cmd.Err = err
	}
	return cmd
}

var firstRead = sync.OnceValues(LastChange)

// LastChange returns the latest modification time in the repository, apart from
// hidden files and directories.
func LastChange() (last time.Time, err error) {
	root := Path()
	err = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if path != root && strings.HasPrefix(entry.Name(), ".") {
			if entry.IsDir() {
				return fs.SkipDir
			}
			return nil
		}
		if info, err := entry.Info(); err == nil && info.ModTime().After(last) {
			last = info.ModTime()
		}
		return nil
	})
	return last, err
}

// Race reports whether the race detector is on, here and so in what Build builds.
func Race() bool {
	info, _ := debug.ReadBuildInfo()
	return slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Build builds the program in a directory of the repository, and puts it at an
// absolute path, in one step. Flags are those of "go build".
func Build(source, path string, flags ...string) error { return BuildIn(Path(source), path, flags...) }

// BuildIn is Build for any directory.
func BuildIn(source, path string, flags ...string) error {
	// Unlike "go build", "go run" keeps linked programs in the build cache, so all
	// packages and runs share one link. Here it copies the program instead of running
	// it. -s=false keeps the symbols, which profilers need.
	cmd := Go(slices.Concat([]string{"run", "-exec", "cp", "-ldflags=-w -s=false", fmt.Sprint("-race=", Race())}, flags, []string{".", path + ".new"})...)
	cmd.Dir = source
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build %s: %w\n%s", source, err, out)
	}
	// Set the mode regardless of the umask, because a node refuses a plugin that others may write.
	if err := os.Chmod(path+".new", 0o755); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}
