//go:build linux

package node

import (
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
)

func TestSavedGroupsHoldOnlyForOneBootAndALimitedTime(t *testing.T) {
	f := groupFile{path: filepath.Join(t.TempDir(), groupFileName)}
	flow := flows.Saved{Flow: fib.Flow{Source: netip.MustParseAddr("fd00::1"), Group: netip.MustParseAddr("ff3e::2")}, Host: flows.Host{Ifindex: 3, MAC: [6]byte{2}}, Joined: []string{"a"}}
	groups := savedJoins{Flows: []flows.Saved{flow}, Interfaces: learnedGroups{"eth1": {
		netip.MustParseAddr("239.1.1.1"): {Exclude: true},
		netip.MustParseAddr("ff3e::1"):   {Sources: []netip.Addr{netip.MustParseAddr("fd00::1"), netip.MustParseAddr("fd00::2")}},
	}}}
	expectNone := func(when string) {
		t.Helper()
		expect.Named(t, "joins "+when, expect.Value(f.read())(t), savedJoins{})
	}
	saveEdited := func(old, edited string) {
		t.Helper()
		expect.NoError(t, f.write(groups, time.Hour))
		expect.NoError(t, os.WriteFile(f.path, []byte(strings.Replace(expect.File(t, f.path), old, edited, 1)), 0o600))
	}
	expectNone("without a file")

	expect.NoError(t, f.write(groups, time.Hour))
	if got := expect.Value(f.read())(t); !reflect.DeepEqual(got, groups) {
		t.Errorf("read %v, not %v", got, groups)
	}
	expect.NoError(t, f.write(savedJoins{}, time.Hour))
	expectNone("after the last leave")
	expect.NoError(t, f.write(groups, -time.Second))
	expectNone("after the time limit")
	saveEdited(`"boot-id":"`, `"boot-id":"0`)
	expectNone("after a reboot")

	saveEdited(`"version":1`, `"version":2`)
	_, err := f.read()
	expect.Error(t, err, "version 2")
}
