// Package bundled lists the plugins that are built into mrh-nos. No other code
// outside plugins/ names them.
package bundled

import (
	"slices"

	"github.com/mrh-nos/mrh-nos/plugins/adaptive"
	"github.com/mrh-nos/mrh-nos/plugins/flexbits"
	"github.com/mrh-nos/mrh-nos/plugins/linkno"
	"github.com/mrh-nos/mrh-nos/plugins/rbs"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// DefaultScheme is the scheme of a tree that names none.
const DefaultScheme = "flexbits"

// A Plugin is one plugin process and the schemes that it serves.
type Plugin struct {
	Name    string
	Schemes []sdk.Scheme
}

// Plugins returns the bundled plugins, always in the same order.
func Plugins() []Plugin {
	return []Plugin{
		{"flexbits", flexbits.Schemes()},
		{"linkno", linkno.Schemes()},
		{"adaptive", adaptive.Schemes()},
		{"rbs", rbs.Schemes()},
	}
}

// Has reports whether a plugin of this name is bundled.
func Has(name string) bool {
	return slices.ContainsFunc(Plugins(), func(p Plugin) bool { return p.Name == name })
}
