package pluginhost

import (
	"fmt"
	"os"
	"slices"

	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// bundledEnv is the environment variable that tells a child copy of this program which
// bundled plugin to serve.
const bundledEnv = "MRH_NOS_BUNDLED_PLUGIN"

// allBundled names the process that serves every bundled plugin.
const allBundled = "bundled"

// ServeIfChild serves a bundled plugin, and never returns, if a Host started this
// process as one. Call it first in main, and in the TestMain of any package whose
// tests use a Host.
func ServeIfChild() {
	if !isChild() {
		return
	}
	name := os.Getenv(bundledEnv)
	var schemes []sdk.Scheme
	for _, p := range bundled.Plugins() {
		if name == p.Name || name == allBundled {
			schemes = append(schemes, p.Schemes...)
		}
	}
	if len(schemes) == 0 {
		fmt.Fprintf(os.Stderr, "no bundled plugin is named %q\n", name)
		os.Exit(1)
	}
	sdk.Serve(schemes...)
}

func isChild() bool { return os.Getenv(bundledEnv) != "" }

// defaultPlugin returns the bundled plugin that has a scheme, or else the scheme's own name.
func defaultPlugin(scheme string) string {
	for _, p := range bundled.Plugins() {
		if slices.ContainsFunc(p.Schemes, func(s sdk.Scheme) bool { return s.Info().Name == scheme }) {
			return p.Name
		}
	}
	return scheme
}
