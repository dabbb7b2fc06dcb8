package config

import (
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

func TestRates(t *testing.T) {
	for text, want := range map[string]string{
		"20 Mbit/s": "20 Mbit/s", "1500kbit/s": "1.5 Mbit/s", "1001 bit/s": "1.001 kbit/s", "0.4 Gbit/s": "400 Mbit/s", "unlimited": "unlimited",
	} {
		expect.Equal(t, expect.Value(ParseRate(text))(t).String(), want)
	}
	for _, text := range []string{"", "20", "20 MB/s", "20 mbit/s", "-1 kbit/s", "0 Mbit/s", "1001 Gbit/s", "1e3 kbit/s", "20 Mbit/s\n"} {
		if _, err := ParseRate(text); err == nil {
			t.Errorf("%q is taken for a rate", text)
		}
	}
}
