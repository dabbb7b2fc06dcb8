package offline_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

func TestTheManualShowsRealOutput(t *testing.T) {
	page := expect.File(t, testenv.Path("docs", "reference", "offline.md"))
	examples := regexp.MustCompile("(?s)```console\n\\$ mrh-nos (.*?)\n(.*?)```").FindAllStringSubmatch(page, -1)
	if len(examples) == 0 {
		t.Fatal("found no example")
	}
	for _, e := range examples {
		if diff := cmp.Diff(e[2], succeed(t, strings.Fields(e[1])...)); diff != "" {
			t.Errorf("%s:\n%s", e[1], diff)
		}
	}
}

func TestTheManualsTopologyWorks(t *testing.T) {
	example := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindStringSubmatch(expect.File(t, testenv.Path("docs", "reference", "topology.md")))
	expect.Contains(t, succeed(t, "trace", harness.File(t, "net.yaml", example[1]), "--tree", "tv"), "2 deliveries")
}
