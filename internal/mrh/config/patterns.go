package config

import (
	"cmp"
	"path"
	"regexp"
	"strings"
)

// MaxDeviceName is the longest name that Linux gives a device.
const MaxDeviceName = 15

// IsPattern reports whether an interface's name stands for all the devices that it matches.
func IsPattern(name string) bool {
	_, err := path.Match(name, "")
	return err == nil && strings.ContainsAny(name, "*?[")
}

// Matches reports whether an interface's name, which may be a pattern, stands for a device.
func Matches(name, device string) bool {
	matches, _ := path.Match(strings.ReplaceAll(name, "[!", "[^"), device) // a bad pattern is a plain name
	return name == device || matches && IsPattern(name)
}

var characterClass = regexp.MustCompile(`\[[^]]*\]`)

// ComparePatterns orders patterns by precedence. If two match a device, the first applies.
func ComparePatterns(a, b Interface) int {
	weight := func(in Interface) int {
		fixed := 2 * len(characterClass.ReplaceAllString(strings.NewReplacer("*", "", "?", "").Replace(in.Name), "."))
		if in.Customer { // the safer role, as no node is heard there
			return fixed + 1
		}
		return fixed
	}
	return cmp.Or(weight(b)-weight(a), cmp.Compare(a.Name, b.Name))
}
