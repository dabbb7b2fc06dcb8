//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
	"github.com/mrh-nos/mrh-nos/tests/internal/isolated"
)

func TestTheUnitsCapabilitiesAreEnoughAndNeeded(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	testenv.Root(t)
	unit, err := os.ReadFile(testenv.Path("packaging/mrh-nos.service"))
	expect.NoError(t, err)
	granted := strings.Fields(string(regexp.MustCompile(`AmbientCapabilities=(.*)`).FindSubmatch(unit)[1]))
	hub, err := isolated.NewHub(1, 1, 1)
	expect.NoError(t, err)
	for _, without := range append(granted, "none") {
		var caps []string
		for _, c := range granted {
			if c != without {
				caps = append(caps, "+"+strings.ToLower(strings.TrimPrefix(c, "CAP_")))
			}
		}
		list := strings.Join(caps, ",")
		wrapper := harness.File(t, "wrapper", fmt.Sprintf("#!/bin/sh\nexec setpriv --reuid %d --no-new-privs --inh-caps %s --ambient-caps %[2]s %s \"$@\"\n", nobody, list, harness.Binary(t)))
		dir := harness.Dir(t)
		network, err := isolated.Build(hub.Config())
		expect.NoError(t, errors.Join(err, os.Chmod(wrapper, 0o755), os.Chown(dir, nobody, -1)))
		_, err = network.Run(harness.Context(t), wrapper, dir, "--datapath", "kernel")
		network.Close()
		if without == "none" {
			expect.NoError(t, err)
		} else {
			expect.Contains(t, fmt.Sprint(err), without)
		}
	}
}
