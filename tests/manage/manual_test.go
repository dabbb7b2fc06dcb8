//go:build linux

package manage

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/testnet"
)

func newShell(t *testing.T) *testnet.Shell {
	testenv.Tool(t, "gnmic")
	return testnet.New(t).Machine(testnet.Operator).Shell()
}

// TestManual types the manual into one shell, from top to bottom. Each command must
// print what the manual shows, and fail exactly if that is an error.
func TestManual(t *testing.T) {
	testenv.Long(t, "it runs many commands")
	s := newShell(t)
	authority := issue(t, "authority", nil)
	save(t, authority, filepath.Join(s.Dir, "ca"))
	save(t, issue(t, "localhost", authority), filepath.Join(s.Dir, "node"))
	save(t, issue(t, "controller", authority), filepath.Join(s.Dir, "client"))

	manual := expect.File(t, testenv.Path("docs", "reference", "gnmi.md"))
	if stray := regexp.MustCompile("(?m)(^|`|\\$ )gnmic +[-a-z]+ +\\S*[-/].*").FindString(testnet.ConsoleBlock.ReplaceAllString(manual, "")); stray != "" {
		t.Errorf("this is in no console block, so nothing runs it: %s", stray)
	}
	for _, steps := range testnet.Transcripts(t, manual) {
		for i, next := range steps {
			if strings.HasPrefix(next.Command, "gnmic") && !slices.ContainsFunc(steps[i:], func(s testnet.Step) bool { return s.Output != nil }) {
				t.Errorf("nothing shows the result of %s", next.Command)
			}
			showsError := strings.Contains(strings.Join(next.Output, "\n"), "rpc error")
			if s.Enter(t, next.Command, next.Output...) == showsError {
				t.Fatalf("wrong exit status: %s", next.Command)
			}
		}
	}
}
