//go:build linux

// Package vm_test runs nodes on Debian's stock kernel under QEMU, for what namespaces cannot
// show: real drivers, VLANs, bonds and systemd. The test binary runs itself again in the guest.
package vm_test

import (
	"context"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

// binaryVariable is set only in the guest, where it names the mrh-nos that was built outside.
const binaryVariable = "MRH_NOS_VM_BINARY"

// models are QEMU's names of the NICs.
var models = []string{"e1000e", "vmxnet3", "virtio-net-pci"}

func TestMain(m *testing.M) {
	if os.Getenv(binaryVariable) != "" {
		os.Exit(m.Run()) // the harness would look at every source file, which is slow in the guest
	}
	harness.Main(m)
}

func TestOnRealDrivers(t *testing.T) {
	if binary := os.Getenv(binaryVariable); binary != "" {
		t.Run("NICs", func(t *testing.T) { testInGuest(t, binary) })
		t.Run("WireGuard and GRE", func(t *testing.T) { testTunnels(t, binary) })
		t.Run("peers", func(t *testing.T) { testPeers(t, binary) })
		t.Run("PIM", func(t *testing.T) { testPIM(t, binary) })
		return
	}
	testenv.Long(t, "it boots a virtual machine")
	testenv.Root(t)
	if runtime.GOARCH != "amd64" {
		t.Skip("needs amd64, since the guest runs this machine's programs")
	}
	for _, tool := range []string{"qemu-system-x86_64", "busybox", "cpio", "depmod", "xz", "apt-get", "systemctl", "wg", "nft", "ethtool", "ffmpeg"} {
		testenv.Tool(t, tool)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 12*time.Minute)
	defer cancel()
	guest := exec.CommandContext(ctx, testenv.Path("tests/vm/in-vm"), expect.Value(os.Executable())(t), "-test.v", "-test.timeout", "10m")
	// Each model has a cable in the core, and one to a host.
	guest.Env = append(os.Environ(), binaryVariable+"="+harness.Binary(t), "CABLES="+strings.Join(append(models, models...), " "))
	guest.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	guest.Stdout, guest.Stderr, guest.WaitDelay = t.Output(), t.Output(), time.Second
	expect.NoError(t, guest.Run())
}

// allowPauses slows BFD down, since one emulated CPU runs all the nodes and may pause for longer than the default allows.
func allowPauses(t *testing.T, nodes map[string]*testnet.Node) {
	for _, node := range nodes {
		node.Set(t, harness.Update("/mrh/node/discovery/bfd/config/interval", "1000"))
	}
}
