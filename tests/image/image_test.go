//go:build linux

// Package image tests what packaging/build writes, and runs the containerlab example in that image.
package image

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/base/version"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

func TestMain(m *testing.M) { harness.Main(m) }

// run runs a tool at the root of the repository, and returns its output.
func run(t *testing.T, tool string, args ...string) string {
	t.Helper()
	cmd := exec.Command(testenv.Tool(t, tool), args...)
	cmd.Dir = testenv.Path()
	return strings.TrimSpace(harness.Wait(t, cmd).OK(t))
}

func TestPackages(t *testing.T) {
	testenv.Long(t, "it builds the packages")
	testenv.Root(t)
	for _, tool := range []string{"gcc", "dpkg-deb", "umoci", "runc"} {
		testenv.Tool(t, tool)
	}
	dist := harness.Dir(t)
	build := exec.Command(testenv.Path("packaging", "build"), "--quick")
	build.Env = append(os.Environ(), "DIST="+dist)
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	layout := harness.Dir(t)
	run(t, "tar", "-xf", filepath.Join(dist, "mrh-nos-image-"+runtime.GOARCH+".tar"), "-C", layout)

	t.Run("version", func(t *testing.T) {
		commit := "" // as in a copy of the sources with no history
		if exec.Command("git", "ls-files", "--error-unmatch", testenv.Path("go.mod")).Run() == nil {
			commit = run(t, "git", "rev-parse", "HEAD")[:12]
		}
		pattern := regexp.MustCompile(regexp.QuoteMeta(version.Number) + ".*" + commit)
		packages := expect.Value(filepath.Glob(filepath.Join(dist, "*.deb")))(t)
		for _, text := range []string{
			run(t, filepath.Join(dist, "mrh-nos-linux-"+runtime.GOARCH), "--version"),
			run(t, "dpkg-deb", "--field", packages[0], "Version"),
			run(t, "grep", "-rhI", "org.opencontainers.image.version", layout),
		} {
			if !pattern.MatchString(text) {
				t.Errorf("%q does not match %s", text, pattern)
			}
		}
	})

	t.Run("default command", func(t *testing.T) {
		c := unpack(t, layout, "localhost/mrh-nos:"+version.Number)
		c.start(t, testnet.New(t).Machine("router").Namespace, nil)
		expect.Contains(t, c.exec(t, "mrh-nos", "show", "schemes"), "flexbits")
		c.signal(t, "HUP")
		c.awaitLog(t, "nothing to reload")
		c.signal(t, "TERM")
		expect.Named(t, "the exit status", c.wait(t), 0)
		expect.Contains(t, expect.File(t, filepath.Join(c.bundle, "rootfs/var/lib/mrh-nos/config.json")), `"format"`)
	})

	t.Run("containerlab example", func(t *testing.T) { runExample(t, layout) })
}
