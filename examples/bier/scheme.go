package main

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

var lengthOption = sdk.Option{
	Name:    "bitstring-length",
	Summary: "Bits in the BitString, the same on every node",
	Default: "256",
	Values:  []string{"64", "128", "256", "512", "1024", "2048", "4096"},
}

type scheme struct{}

func (scheme) Info() sdk.Info {
	return sdk.Info{
		Name:        "bier",
		Version:     "1.0.0",
		Summary:     "Best effort: a fixed bitstring with set identifiers (RFC 8279)",
		RoutingType: 250,
		NeedsNIFT:   true,
		Options:     []sdk.Option{lengthOption},
	}
}

func bitStringLength(s sdk.Settings) (int, error) {
	value := s.Options[lengthOption.Name]
	if !slices.Contains(lengthOption.Values, value) {
		return 0, fmt.Errorf("%s %q is not one of %q", lengthOption.Name, value, lengthOption.Values)
	}
	return strconv.Atoi(value)
}
