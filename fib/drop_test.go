package fib_test

import (
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
)

func TestEachDropReasonIsExplained(t *testing.T) {
	manual := expect.File(t, testenv.Path("docs", "reference", "troubleshooting.md"))
	for _, d := range fib.Drops() {
		if !strings.Contains(manual, "`"+d.String()+"`") {
			t.Errorf("docs/reference/troubleshooting.md does not explain reason %d, %q", d, d)
		}
	}
}
