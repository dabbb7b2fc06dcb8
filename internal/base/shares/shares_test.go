package shares

import (
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

func TestAPoolForgetsThoseWhoHoldNothing(t *testing.T) {
	p := NewPool[string, string](16)
	expect.Equal(t, p.Take("lan", "host", 5), true)
	p.Give("lan", "host", 5)
	expect.Equal(t, len(p.groups)+len(p.users), 0)
	expect.Equal(t, p.free, 16)
}
