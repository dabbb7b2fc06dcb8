// Package flexbits is the best-effort scheme of draft-chen-pim-be-mrh. The header
// names the egresses by node index, and each node sends them on by its NIFT.
package flexbits

import "github.com/mrh-nos/mrh-nos/plugins/sdk"

// Schemes returns the schemes that this plugin serves.
func Schemes() []sdk.Scheme { return []sdk.Scheme{scheme{}} }

type scheme struct{}

func (scheme) Info() sdk.Info {
	return sdk.Info{
		Name:        "flexbits",
		Version:     "1.0.0",
		Summary:     "Best effort: egresses as indexes and flexible bitstrings (draft-chen-pim-be-mrh)",
		RoutingType: 8,
		NeedsNIFT:   true,
	}
}

func (scheme) NewEncoder(s sdk.Settings) (sdk.Encoder, error) {
	return encoder{s}, nil
}

func (scheme) NewForwarder(_ sdk.Settings, t sdk.Tables) (sdk.Forwarder, error) {
	return newForwarder(t), nil
}
