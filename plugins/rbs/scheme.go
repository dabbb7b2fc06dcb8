// Package rbs is the explicit-tree scheme of draft-xu-msr6-rbs-00. The header holds
// a recursive bitstring structure, and each copy carries only its next hop's part.
package rbs

import "github.com/mrh-nos/mrh-nos/plugins/sdk"

// Schemes returns the schemes that this plugin serves.
func Schemes() []sdk.Scheme { return []sdk.Scheme{scheme{}} }

type scheme struct{}

func (scheme) Info() sdk.Info {
	return sdk.Info{
		Name:        "rbs",
		Version:     "1.0.0",
		Summary:     "Explicit tree: recursive bitstrings that shrink at each hop (draft-xu-msr6-rbs-00)",
		RoutingType: 254,
		NeedsLinks:  true,
	}
}

func (scheme) NewEncoder(s sdk.Settings) (sdk.Encoder, error) {
	return encoder{s}, nil
}

func (scheme) NewForwarder(_ sdk.Settings, t sdk.Tables) (sdk.Forwarder, error) {
	return &forwarder{t}, nil
}
