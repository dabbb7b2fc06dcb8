//go:build linux

package vm_test

import (
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
)

const serviceSocket, serviceLog = "/run/mrh-nos/gnmi.sock", "/run/service.log"

// bootScript installs the binary $1 and the units in $2 over the guest's read-only files, and becomes a
// systemd that knows no other service.
const bootScript = `
mkdir -p /run/usr/bin /run/usr/lib/mrh-nos/plugins /run/units/service.d /run/no-generators
cp "$1" /run/usr/bin/mrh-nos
cp "$2"/*.service /run/units
for target in sysinit basic shutdown; do printf '[Unit]\nDefaultDependencies=no\n' >/run/units/$target.target; done
printf '[Service]\nStandardOutput=append:` + serviceLog + `\nTimeoutStartSec=infinity\nEnvironment=MRH_NOS_FLAGS=--keep-forwarding-for=10m\n' >/run/units/service.d/test.conf
printf 'root:x:0:0::/:/bin/sh\nmrh-nos:x:999:999::/:/bin/sh\n' >/run/passwd
mount --bind /run/passwd /etc/passwd
mount -t overlay -o lowerdir=/run/usr:/usr overlay /usr
for dir in /tmp /var/tmp /var/lib; do mount -t tmpfs none $dir; done
export container=other SYSTEMD_UNIT_PATH=/run/units SYSTEMD_GENERATOR_PATH=/run/no-generators
exec /lib/systemd/systemd --system --unit=mrh-nos.service --log-target=console --show-status=no
`

// startService runs the packaged units on a machine.
func (g *guest) startService(t *testing.T, machine string) {
	cmd := exec.Command("unshare", "--pid", "--mount-proc", "--kill-child", "sh", "-ec", bootScript, "boot", g.Binary, testenv.Path("packaging"))
	cmd.Stdout, cmd.Stderr = os.Stderr, os.Stderr
	expect.Value(g.Machine(machine).Start(cmd))(t) // it ends with the guest
	t.Cleanup(func() {
		if log, _ := os.ReadFile(serviceLog); t.Failed() {
			t.Logf("the service's log:\n%s", log)
		}
	})
	client := expect.Value(gnmiclient.Dial("unix://"+serviceSocket, gnmiclient.Options{}))(t)
	t.Cleanup(func() { _ = client.Close() })
	g.Clients[machine] = client
}

// awaitLog waits for the service, which takes long to load its eBPF programs on an emulated CPU.
func awaitLog(t *testing.T, text string, meanwhile func()) {
	t.Helper()
	for deadline := time.Now().Add(4 * expect.Timeout); ; time.Sleep(20 * time.Millisecond) {
		log, _ := os.ReadFile(serviceLog)
		if strings.Contains(string(log), text) {
			return
		} else if time.Now().After(deadline) || strings.Contains(string(log), "mrh-nos: ") {
			t.Fatalf("the service has not logged %q", text)
		}
		meanwhile()
	}
}

// servicePID returns the process that listens on the service's socket, or 0.
func servicePID() (pid int) {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: serviceSocket})
	if err != nil {
		return 0
	}
	defer conn.Close()
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				pid = int(peer.Pid)
			}
		})
	}
	return pid
}

func (g *guest) testKill(t *testing.T, host string) {
	streams, killed := g.streams(t, host, viewer), servicePID()
	if killed == 0 {
		t.Fatal("the service does not listen")
	}
	send := func() {
		for _, s := range streams {
			expect.NoError(t, s.Send(t.Context(), 1, 0))
		}
	}
	expect.NoError(t, unix.Kill(killed, unix.SIGTERM))
	awaitLog(t, "took over from the datapath", send)
	for range 10 {
		send()
	}
	for _, s := range streams {
		s.Lossless(t, viewer)
		t.Logf("%d sent, %+v", s.Sent(), s.Receivers[viewer].Tally())
	}
}
