//go:build linux

package discovery_test

import (
	"bytes"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// oneCommand is the README's. The machine has a name and a /run of its own, as a real one does.
const oneCommand = `mount -t tmpfs tmpfs /run; hostname "$1"; exec "$2" run --key-file "$3" --core 'eth[12]' --customer 'br*'`

const channel = "udp://239.1.1.1:5000"

// A program's output may be read once it has ended.
type program struct {
	*netns.Process
	output *bytes.Buffer
}

func (c *campus) run(machine string, command ...string) program {
	cmd, output := exec.Command(testenv.Tool(c.t, command[0]), command[1:]...), new(bytes.Buffer)
	cmd.Stdout, cmd.Stderr = output, output
	p := expect.Value(c.Machine(machine).Start(cmd))(c.t)
	c.t.Cleanup(func() {
		if p.Stop(); c.t.Failed() && command[0] != "ffmpeg" {
			c.t.Logf("%s:\n%s", machine, output)
		}
	})
	return program{p, output}
}

// boot makes a router with a host behind a bridge, and runs the one command.
func (c *campus) boot(machine, hostname string) program {
	c.addHost(machine)
	c.Machine(machine).Run(c.t, "ip link add br0 up type bridge; ip link set lan master br0")
	c.Machine(machine+"-host").Run(c.t, "ip route add default dev eth0")
	return c.run(machine, "unshare", "--mount", "--uts", "sh", "-ec", oneCommand, "sh", hostname, harness.Binary(c.t), c.key)
}

func (c *campus) view(router string, options ...string) program {
	return c.run(router+"-host", slices.Concat([]string{"ffmpeg", "-nostdin", "-v", "debug", "-probesize", "32768", "-i", channel}, options, []string{"-f", "null", "-"})...)
}

func (c *campus) checkPicture(what string, viewer program) {
	c.t.Helper()
	if !regexp.MustCompile(`[1-9]\d+ frames decoded`).Match(viewer.output.Bytes()) {
		c.t.Fatalf("%s: no picture:\n%s", what, viewer.output)
	}
	for line := range strings.Lines(viewer.output.String()) {
		if strings.Contains(line, "Continuity check failed") || strings.Contains(line, "Packet corrupt") {
			c.t.Errorf("%s: %s", what, line)
		}
	}
}

// watch has each router's host decode a second of video.
func (c *campus) watch(when string, routers ...string) {
	c.t.Helper()
	var viewers []program
	for _, router := range routers {
		viewers = append(viewers, c.view(router, "-frames:v", "25"))
	}
	for i, viewer := range viewers {
		select {
		case <-viewer.Exited():
		case <-time.After(expect.Timeout):
			viewer.Kill()
		}
		c.checkPicture(when+", at "+routers[i], viewer)
	}
}

func TestVideoPlaysWhileARouterIsAddedRecabledReplacedAndRemoved(t *testing.T) {
	testenv.Long(t, "it streams for some seconds")
	c := newCampus(t)
	c.chain("r1", "r2", "r3")
	for _, router := range []string{"r1", "r2", "r3"} {
		c.boot(router, router)
	}
	c.run("r1-host", "ffmpeg", "-nostdin", "-re", "-f", "lavfi", "-i", "testsrc=size=320x240:rate=25", "-t", "300",
		"-c:v", "mpeg2video", "-b:v", "1M", "-f", "mpegts", channel+"?pkt_size=1316")
	c.watch("at first", "r2", "r3")
	throughout := c.view("r2")

	c.chain("r3", "r4", "r1")
	r4 := c.boot("r4", "r4")
	c.watch("added", "r3", "r4")

	c.Machine("r4").Run(t, "ip link del eth1; ip link del eth2")
	c.Machine("r2").Run(t, "ip link del eth2")
	c.chain("r2", "r4", "r3")
	c.watch("recabled", "r3", "r4")

	r4.Kill()
	c.Machine("r4").Run(t, "ip link del eth1; ip link del eth2")
	c.chain("r2", "spare", "r3")
	spare := c.boot("spare", "r4")
	c.watch("replaced", "r3", "spare")

	spare.Kill()
	c.Machine("spare").Run(t, "ip link del eth1; ip link del eth2")
	c.chain("r2", "r3")
	c.watch("removed", "r3")

	throughout.Stop()
	c.checkPicture("throughout, at r2", throughout)
}
