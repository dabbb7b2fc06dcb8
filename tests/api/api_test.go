// Package api_test compares the exported Go API with that of each release.
package api_test

import (
	"go/types"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

const module = "github.com/mrh-nos/mrh-nos"

func load(t *testing.T, dir string) *apidiff.Module {
	t.Helper()
	_, err := testenv.LastChange() // so that the test cache sees the sources
	expect.NoError(t, err)
	public := []string{"./fib/...", "./gen/...", "./netdev/...", "./plugins/...", "./yang/..."}
	config := &packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedTypes}
	m := &apidiff.Module{Path: module}
	for _, p := range expect.Value(packages.Load(config, public...))(t) {
		if len(p.Errors) > 0 {
			t.Fatal(p.Errors)
		}
		if p.Name != "main" && !strings.Contains(p.PkgPath+"/", "/internal/") {
			m.Packages = append(m.Packages, p.Types)
		}
	}
	if !slices.ContainsFunc(m.Packages, func(p *types.Package) bool { return p.Name() == "sdk" }) {
		t.Fatalf("%s has no package sdk", dir)
	}
	return m
}

func TestProgramsWrittenAgainstAReleaseStillCompile(t *testing.T) {
	testenv.Long(t, "it compiles each release")
	now := load(t, testenv.Path())
	for i, release := range harness.Releases {
		isLatest := i == len(harness.Releases)-1
		for _, c := range apidiff.ModuleChanges(load(t, harness.ReleaseSource(t, release)), now).Changes {
			// These two packages are no place for what only a node needs. Drop reasons are part of their counters.
			closed := strings.Contains(c.Message, "netdev.") || strings.Contains(c.Message, "fib.") && !strings.Contains(c.Message, "fib.Drop")
			switch {
			case strings.Contains(c.Message, "netdev.MaxClaimedAddresses: value changed"): // a limit that was raised
			case !c.Compatible:
				t.Errorf("since %s: %s", release, c.Message)
			case isLatest && closed:
				t.Errorf("since %s: %s; put it under internal/", release, c.Message)
			}
		}
	}
}
