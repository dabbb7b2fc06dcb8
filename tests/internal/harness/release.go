package harness

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
)

// Releases are the commits that count as released, oldest first.
var Releases = []string{"ff0ddf2", "2fa2cb6"}

// ReleaseSource returns a directory with a release's files. It skips the test without Git's history.
func ReleaseSource(tb testing.TB, commit string) string {
	tb.Helper()
	if exec.Command(testenv.Tool(tb, "git"), "-C", testenv.Path(), "cat-file", "-e", commit).Run() != nil {
		tb.Skipf("needs the commit %s in a Git clone", commit)
	}
	// The path stays the same, so that Go's build cache serves later runs.
	dir := filepath.Join(expect.Value(os.UserCacheDir())(tb), "mrh-nos", commit)
	if _, err := os.Stat(dir); err == nil {
		return dir
	}
	expect.NoError(tb, os.MkdirAll(filepath.Dir(dir), 0o755))
	fresh := expect.Value(os.MkdirTemp(filepath.Dir(dir), ""))(tb)
	defer os.RemoveAll(fresh)
	Wait(tb, exec.Command("sh", "-ec", `git -C "$0" archive "$1" | tar -x -C "$2"`, testenv.Path(), commit, fresh)).OK(tb)
	if err := os.Rename(fresh, dir); !errors.Is(err, fs.ErrExist) { // another test may have been quicker
		expect.NoError(tb, err)
	}
	return dir
}

// ReleaseBinary returns the path of a release's mrh-nos.
func ReleaseBinary(tb testing.TB, commit string) string {
	tb.Helper()
	path := filepath.Join(Dir(tb), "mrh-nos")
	expect.NoError(tb, testenv.BuildIn(filepath.Join(ReleaseSource(tb, commit), "cmd/mrh-nos"), path))
	return path
}
