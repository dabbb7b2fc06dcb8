package suggest_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
)

func TestNames(t *testing.T) {
	many := []string{"paris", "Paris#12", "milan", "cologne", "Zürich", "New York", "pe1", "pe2", "pe3", "pe4"}
	for _, c := range []struct {
		unknown string
		known   []string
		want    string
	}{
		{"pairs", many, `; did you mean "paris"?`},
		{"MILAN", many, `; did you mean "milan"?`},
		{"colone", many, `; did you mean "cologne"?`},
		{"zurich", many, `; did you mean "Zürich"?`},
		{"york", many, `; did you mean "New York"?`},
		{"pe9", many, `; did you mean "pe1", "pe2" or "pe3"?`},
		{"tokyo", many, ""},
		{"", many, ""},
		{strings.Repeat("x", 1000), many, ""},
		{"radio", []string{"tv", "news", "tv"}, `; choose from "news" or "tv"`},
		{"x", []string{"a\x1b"}, `; choose from "a\x1b"`},
		{"x", nil, ""},
	} {
		if got := suggest.Names(c.unknown, slices.Values(c.known)); got != c.want {
			t.Errorf("%.20q: got %q, want %q", c.unknown, got, c.want)
		}
	}
}
