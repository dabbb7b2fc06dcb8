// Package version says which release this is.
package version

// Number is the release's version. The Debian package has the same.
const Number = "0.1.0"

// String is the version as users see it.
func String() string { return Number }
