package server_test

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
)

// smallDisk returns a directory on a tmpfs of 64 KB. That needs a mount namespace,
// so the first time it runs the test again in one, and returns "".
func smallDisk(t *testing.T) string {
	const variable = "MRH_TEST_SMALL_DISK"
	testenv.Root(t)
	if dir := os.Getenv(variable); dir != "" {
		expect.NoError(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=64k"))
		return dir
	}
	child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), variable+"="+t.TempDir())
	child.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	switch output, err := child.CombinedOutput(); {
	case errors.Is(err, syscall.EPERM):
		t.Skip("needs a mount namespace")
	case err != nil:
		t.Fatalf("%v:\n%s", err, output)
	}
	return ""
}

func TestFullDisk(t *testing.T) {
	on := setup{stateDir: smallDisk(t)}
	if on.stateDir == "" {
		return
	}
	s := startWith(t, on)
	s.update(nodeName, `"kept"`)
	filler := filepath.Join(on.stateDir, "filler")
	expect.Equal(t, errors.Is(os.WriteFile(filler, make([]byte, 64<<10), 0o600), syscall.ENOSPC), true)

	// This Set needs more room than the history could give.
	grow := updates(nodeName, `"lost"`, "/mrh/trees/tree", "["+strings.Join(manyTrees(200, `["B"]`), ",")+"]")
	refused(t, s.set(&gnmi.SetRequest{Update: grow}), codes.ResourceExhausted, "no space left")
	expect.Equal(t, s.history(), "A kept")
	expect.Equal(t, s.value(nodeName), `"kept"`)
	expect.Equal(t, s.snapshot().aborts, 1)

	// A commit cannot be confirmed, but it can be rolled back.
	trial := begin("c", 0)
	trial.Update = grow
	expect.NoError(t, s.set(trial))
	refused(t, s.set(confirm("c")), codes.ResourceExhausted)
	expect.NoError(t, s.set(cancel("c")))

	s.stop()
	s = startWith(t, on)
	expect.Equal(t, s.value(nodeName), `"kept"`)
	expect.NoError(t, os.Remove(filler))
	s.update(nodeName, `"room again"`)
}

func TestTheHistoryGivesWayOnASmallDisk(t *testing.T) {
	on := setup{stateDir: smallDisk(t)}
	if on.stateDir == "" {
		return
	}
	s := startWith(t, on)
	s.loadTrees(manyTrees(150, `["B"]`)) // the disk holds a few of these
	for name := range strings.FieldsSeq("B C D E F G H") {
		s.update(nodeName, toJSON(name))
	}
	if kept := s.history(); !strings.HasSuffix(kept, "G H") || strings.Contains(kept, "A") {
		t.Errorf("the history is %s", kept)
	}
}
