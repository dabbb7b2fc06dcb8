//go:build linux

package image

import (
	"crypto/rand"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// A container is an image that umoci has unpacked, for runc to run.
type container struct {
	id, dir, bundle string
	runc            *exec.Cmd
	process         *netns.Process
}

func unpack(t *testing.T, layout, name string) *container {
	t.Helper()
	c := &container{id: "mrh-nos-test-" + rand.Text(), dir: harness.Dir(t)}
	c.bundle = filepath.Join(c.dir, "bundle")
	run(t, "umoci", "unpack", "--image", layout+":"+name, c.bundle)
	return c
}

// start runs the container in a network namespace, with the unit's capabilities and no other.
// Arguments, if any, replace the image's command. A bind is SOURCE:DESTINATION:OPTION.
func (c *container) start(t *testing.T, ns netns.Namespace, args []string, binds ...string) {
	t.Helper()
	unit := expect.File(t, testenv.Path("packaging", "mrh-nos.service"))
	granted := strings.Fields(regexp.MustCompile(`CapabilityBoundingSet=(.*)`).FindStringSubmatch(unit)[1])

	type object = map[string]any // the rest of umoci's file must pass through unchanged
	var spec object
	file := filepath.Join(c.bundle, "config.json")
	expect.NoError(t, json.Unmarshal([]byte(expect.File(t, file)), &spec))
	process := spec["process"].(object)
	process["terminal"] = false
	process["capabilities"] = object{"bounding": granted, "permitted": granted, "effective": granted}
	if args != nil {
		process["args"] = append([]string{process["args"].([]any)[0].(string)}, args...)
	}
	for _, bind := range binds {
		f := strings.Split(bind, ":")
		spec["mounts"] = append(spec["mounts"].([]any), object{"source": f[0], "destination": f[1], "options": []string{"bind", f[2]}})
	}
	// With no network namespace of its own, the container stays in the one that runc starts in.
	spec["linux"].(object)["namespaces"] = []object{{"type": "pid"}, {"type": "ipc"}, {"type": "uts"}, {"type": "mount"}}
	expect.NoError(t, os.WriteFile(file, expect.Value(json.Marshal(spec))(t), 0o600))

	log := expect.Value(os.Create(filepath.Join(c.dir, "log")))(t)
	defer log.Close()
	c.runc = exec.Command("runc", c.args("run", "--bundle", c.bundle, c.id)...)
	c.runc.Stdout, c.runc.Stderr = log, log
	c.process = expect.Value(ns.Start(c.runc))(t)
	t.Cleanup(func() {
		c.process.Stop() // runc passes the signal on
		run(t, "runc", c.args("delete", "--force", c.id)...)
		if t.Failed() {
			t.Log(expect.File(t, log.Name()))
		}
	})
	c.awaitLog(t, "running: ")
}

func (c *container) args(args ...string) []string {
	return append([]string{"--root", filepath.Join(c.dir, "runc")}, args...)
}

func (c *container) exec(t *testing.T, command ...string) string {
	t.Helper()
	return run(t, "runc", append(c.args("exec", c.id), command...)...)
}

func (c *container) signal(t *testing.T, name string) {
	t.Helper()
	run(t, "runc", c.args("kill", c.id, name)...)
}

func (c *container) log(t *testing.T) string { return expect.File(t, filepath.Join(c.dir, "log")) }

func (c *container) hasExited() bool {
	select {
	case <-c.process.Exited():
		return true
	default:
		return false
	}
}

func (c *container) awaitLog(t *testing.T, text string) {
	t.Helper()
	expect.Eventually(t, "the log has "+text, func() bool { return c.hasExited() || strings.Contains(c.log(t), text) })
	if c.hasExited() {
		t.Fatal("the container has ended")
	}
}

// wait returns the exit status.
func (c *container) wait(t *testing.T) int {
	t.Helper()
	expect.Eventually(t, "the container has ended", c.hasExited)
	return c.runc.ProcessState.ExitCode()
}
