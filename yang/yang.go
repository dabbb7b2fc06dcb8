// Package yang holds the text of the YANG model.
package yang

import _ "embed"

// MRH is the module mrh.
//
//go:embed mrh.yang
var MRH string
