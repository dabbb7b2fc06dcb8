package fleet

import (
	"errors"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

func TestInTopologyTerms(t *testing.T) {
	for refusal, want := range map[string]string{
		`node "a": /mrh/trees/tree[name=tv]: too long`:                             `node "a": tree "tv": too long`,
		`/mrh/trees/tree[name=a\]b: c]/config/group: bad`:                          `tree "a]b: c": group: bad`,
		`/mrh/schemes/scheme[name=rbs]/options/option[name=x]: no`:                 `scheme "rbs": option "x": no`,
		`/mrh/links/link[number=3]: down; /mrh/node/config/max-link-number: small`: `link 3: down; max-link-number: small`,
		`node "/mrh/links": cannot run /run/mrh-nos/x`:                             `node "/mrh/links": cannot run /run/mrh-nos/x`,
	} {
		expect.Equal(t, InTopologyTerms(errors.New(refusal)).Error(), want)
	}
}
