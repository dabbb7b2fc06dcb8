//go:build linux

package main

import (
	"io"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

func TestALeakFailsAndWarmUpOrBurstsDoNot(t *testing.T) {
	u := usage{}
	for second := range 600 {
		burst := 50 * (second % 7)
		u.add("steady", goroutines, min(second, 100)+burst)
	}
	expect.NoError(t, u.report(io.Discard))
	for second := range 600 {
		u.add("leaking", descriptors, 20+second/60+second%2)
	}
	expect.Error(t, u.report(io.Discard), "descriptors of leaking grew by 6")
}
