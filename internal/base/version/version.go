// Package version says which release this is.
package version

import (
	"runtime/debug"
	"sync"
)

// Number is the release's version. That of the Debian package starts with it.
const Number = "0.1.0"

// commit is set by packaging/build, through the linker.
var commit string

// Commit returns the first 12 digits of the source commit, followed by ".dirty" if files
// differed from it. It is empty if the build recorded none, as outside a Git clone.
var Commit = sync.OnceValue(func() string {
	if info, ok := debug.ReadBuildInfo(); ok && commit == "" {
		return commitOf(info.Settings)
	}
	return commit
})

func commitOf(settings []debug.BuildSetting) string {
	var revision, suffix string
	for _, s := range settings {
		switch {
		case s.Key == "vcs.revision":
			revision = s.Value[:min(len(s.Value), 12)]
		case s.Key == "vcs.modified" && s.Value == "true":
			suffix = ".dirty"
		}
	}
	if revision == "" {
		return ""
	}
	return revision + suffix
}

// String is the version as users see it: one word, with the commit as SemVer's build metadata.
func String() string {
	if Commit() == "" {
		return Number
	}
	return Number + "+" + Commit()
}
