package pluginhost

import (
	"regexp"
	"strings"
	"unicode"
)

// maxText is the length in bytes of the longest message or description.
const maxText = 1024

// identifier is the YANG type that names plugins, schemes and options.
var identifier = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

const identifierRule = "use up to 64 letters, digits, '.', '_' and '-', starting with a letter or digit"

// printable makes a plugin's text safe for a log or a terminal.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case unicode.IsGraphic(r):
			return r
		case unicode.IsSpace(r):
			return ' '
		default:
			return unicode.ReplacementChar
		}
	}, s)
}

// oneLine is like printable, and also bounds the length.
func oneLine(s string) string {
	if len(s) > maxText {
		s = s[:maxText] + "..."
	}
	return printable(s)
}
