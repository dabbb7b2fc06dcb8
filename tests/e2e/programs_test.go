//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"net"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// startOnHost runs a program until it is stopped or the test ends. Read its output only after that.
func startOnHost(t *testing.T, l *harness.Lab, node string, command ...string) (*netns.Process, *bytes.Buffer) {
	t.Helper()
	cmd, output := exec.Command(command[0], command[1:]...), new(bytes.Buffer)
	cmd.Stdout, cmd.Stderr = output, output
	p := expect.Value(l.HostOf(node).Namespace.Start(cmd))(t)
	t.Cleanup(p.Kill)
	return p, output
}

func TestOneLineCarriesRealPrograms(t *testing.T) {
	testenv.Long(t, "it streams for some seconds")
	iperf, ffmpeg := testenv.Tool(t, "iperf"), testenv.Tool(t, "ffmpeg")
	l := start(t, forward.Auto, fork+everything)
	t.Run("families", func(t *testing.T) {
		for _, family := range []struct{ group, flag string }{{"239.8.8.", "-u"}, {"ff1e::8:", "-uV"}} {
			t.Run("iperf "+family.group, func(t *testing.T) {
				t.Parallel()
				group := family.group + "1"
				server, report := startOnHost(t, l, "in", iperf, "-s", family.flag, "-B", group, "-t", "120")
				awaitJoin(t, l, "in", group)
				inLab(t, l, "a-host", iperf, "-c", group, family.flag, "-T", "8", "-b", "200pps", "-l", "1200", "-t", "1")
				server.Stop()
				if !regexp.MustCompile(` 0/ *\d{3} +\(0%\)`).Match(report.Bytes()) {
					t.Errorf("iperf does not report a stream without loss:\n%s", report)
				}
			})
			t.Run("ffmpeg "+family.group, func(t *testing.T) {
				t.Parallel()
				watchWhileOthersJoin(t, l, ffmpeg, family.group+"2")
			})
		}
	})
	expect.Named(t, "packets toward d", linkState(t, l, "p", "d").GetCounters().GetPackets(), 0)
}

func watchWhileOthersJoin(t *testing.T, l *harness.Lab, ffmpeg, group string) {
	const frames = 100
	url, source := "udp://"+net.JoinHostPort(group, "5000"), senderOf(l, "in", group)
	viewer, log := startOnHost(t, l, "c", ffmpeg, "-nostdin", "-v", "debug", "-probesize", "32768", "-i", url, "-f", "null", "-")
	awaitJoin(t, l, "c", group)
	camera, _ := startOnHost(t, l, "in", ffmpeg, "-nostdin", "-re", "-f", "lavfi", "-i", "testsrc=size=320x240:rate=25", "-t", "120",
		"-c:v", "mpeg2video", "-b:v", "1M", "-f", "mpegts", url+"?ttl=8&pkt_size=1316")
	awaitFlowEgresses(t, l, "in", source, group, "c")
	for _, site := range []string{"a", "b"} {
		visitor := l.Join(t, site+"-host", group, anySource)
		awaitFlowEgresses(t, l, "in", source, group, site, "c")
		visitor.Close()
		awaitFlowEgresses(t, l, "in", source, group, "c")
	}
	viewer.Stop()
	camera.Stop()

	decoded := regexp.MustCompile(`(\d+) frames decoded`).FindStringSubmatch(log.String())
	if count, _ := strconv.Atoi(fmt.Sprint(append(decoded, "", "")[1])); count < frames*3/4 {
		t.Errorf("the viewer decoded %d frames:\n%s", count, log)
	}
	for line := range strings.Lines(log.String()) {
		if strings.Contains(line, "Continuity check failed") || strings.Contains(line, "Packet corrupt") {
			t.Errorf("the viewer says: %s", line)
		}
	}
}
