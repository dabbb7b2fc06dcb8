// Package expect holds the assertions that the tests of all packages share.
package expect

import (
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

// Timeout bounds every wait in a test. It is long because tests assert no
// speed, and may share a small machine.
const Timeout = 60 * time.Second

// NoError ends the test if err is set.
func NoError(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Value unwraps the results of a call, as in expect.Value(os.ReadFile(name))(t).
// It ends the test if the call failed.
func Value[T any](v T, err error) func(testing.TB) T {
	return func(tb testing.TB) T {
		tb.Helper()
		NoError(tb, err)
		return v
	}
}

// Error ends the test unless err is one line that contains all the parts.
func Error(tb testing.TB, err error, parts ...string) {
	tb.Helper()
	if err == nil || strings.Contains(err.Error(), "\n") {
		tb.Fatalf("got error %q, want one line with %q", err, parts)
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			tb.Fatalf("got error %q, want one with %q", err, part)
		}
	}
}

// Equal fails the test, and lets it go on, if the values differ.
func Equal[T any](tb testing.TB, got, want T, options ...cmp.Option) {
	tb.Helper()
	if diff := cmp.Diff(want, got, options...); diff != "" {
		tb.Errorf("(-want +got):\n%s", diff)
	}
}

// Named is Equal for a test with many comparisons: a failure says what was
// compared. It takes an empty slice or map to equal nil.
func Named[T any](tb testing.TB, what string, got, want T) {
	tb.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{})); diff != "" {
		tb.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

// Contains fails the test, and lets it go on, unless the text has all the parts.
func Contains(tb testing.TB, text string, parts ...string) {
	tb.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			tb.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// File returns a file's content, and ends the test if it cannot be read.
func File(tb testing.TB, path string) string {
	tb.Helper()
	return string(Value(os.ReadFile(path))(tb))
}

// Eventually waits until a condition holds, and ends the test after Timeout.
// The description completes the phrase "waiting until".
func Eventually(tb testing.TB, description string, holds func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(Timeout); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("gave up waiting until %s", description)
		}
	}
}
