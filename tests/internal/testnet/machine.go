//go:build linux

package testnet

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// A Machine is a host, a router or a switch.
type Machine struct {
	netns.Namespace
	Name string

	network *Network
	shell   *Shell
}

// Run runs a shell command on the machine, such as ip, tc or ethtool, and returns
// its output. The command is formatted as by fmt.Sprintf. Run skips the test if
// the first word is not on PATH, and ends it if the command fails.
func (m *Machine) Run(tb testing.TB, format string, args ...any) string {
	tb.Helper()
	line := fmt.Sprintf(format, args...)
	testenv.Tool(tb, strings.Fields(line)[0])
	var out []byte
	err := m.Do(func() (err error) {
		cmd := exec.CommandContext(harness.Context(tb), "sh", "-ec", line)
		cmd.WaitDelay = time.Second
		out, err = cmd.CombinedOutput()
		return err
	})
	if err != nil {
		tb.Fatalf("%s# %s: %v\n%s", m.Name, line, err, out)
	}
	return string(out)
}

// Address gives a device addresses, such as "192.0.2.1/24", and brings it up.
func (m *Machine) Address(tb testing.TB, device string, prefixes ...string) {
	tb.Helper()
	for _, prefix := range prefixes {
		expect.NoError(tb, m.Up(device, netip.MustParsePrefix(prefix)))
	}
}
