//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

const besideSMCRoute = "beside-smcroute"

// multicastRouting compares transit with Linux's own multicast routing, which is what PIM forwards with.
func (b *bench) multicastRouting() error {
	_, noProgram := exec.LookPath("smcrouted")
	if _, noRouting := os.Stat("/proc/net/ip_mr_cache"); noProgram != nil || noRouting != nil {
		fmt.Fprintln(os.Stderr, "skipped: it needs smcroute, and a kernel with multicast routing")
		return nil
	}
	return b.withFresh(b.hub, []string{kernel, bridge, smcroute}, func(b *bench) error {
		r := Rate{Case: besideSMCRoute, FanOut: headlineFanOut, Size: headlineSize, Headers: 1}
		l := b.hostLoad(b.hub.Upstream(), r.FanOut, r.Size)
		l.want = func(frame []byte, device string) ([]byte, error) {
			if !slices.Contains(sinkNames(linkName, l.fanOut), device) {
				return nil, nil
			}
			return multicastFrame(isolated.RouterMAC(b.forwarders[smcroute].Position(device)), afterOneHop(frame[ethernetLen:])), nil
		}
		return b.besideBaselines(r, b.transitLoad, b.newTrial(smcroute, l, r))
	})
}

// setUpSMCRoute adds one static route, for the headline case.
func (b *bench) setUpSMCRoute(c *forwarder) (err error) {
	outputs, file := sinkNames(linkName, headlineFanOut), filepath.Join(b.dir, "smcroute")
	var text string
	for _, device := range append(outputs, b.hub.Upstream()) {
		text += "phyint " + device + " enable\n"
	}
	text += fmt.Sprintf("mroute from %s source %s group %s to %s\n", b.hub.Upstream(), sender, groupFor(0, headlineFanOut), strings.Join(outputs, " "))
	if err := os.WriteFile(file+".conf", []byte(text), 0o600); err != nil {
		return err
	}
	if c.daemon, err = c.Router.Start(exec.Command("smcrouted", "-n", "-N", "-f", file+".conf", "-P", file+".pid", "-u", file+".sock")); err != nil {
		return err
	}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if routes, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/ip_mr_cache", c.daemon.PID())); strings.Count(string(routes), "\n") > 1 {
			return nil
		}
	}
	return errors.New("smcrouted has added no route")
}
