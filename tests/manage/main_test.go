//go:build linux

// Package manage tests the built binary as an operator meets it: over gNMI,
// through its flags, in its state directory and in its log.
package manage

import (
	"os"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/tests/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// scaled returns the smaller count under -short.
func scaled(full, short int) int {
	if testing.Short() {
		return short
	}
	return full
}

// some returns only the first of some costly cases under -short.
func some[T any](cases []T) []T { return cases[:scaled(len(cases), 1)] }

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// refused checks a call's status code, and parts of its message.
func refused(t *testing.T, err error, code codes.Code, parts ...string) {
	t.Helper()
	if status.Code(err) != code {
		t.Fatalf("got %v (%v), want %v", status.Code(err), err, code)
	}
	contains(t, err.Error(), parts...)
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	rig.Check(t, err)
	return string(data)
}
