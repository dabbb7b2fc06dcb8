package yamldoc

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
)

// A position counts lines and characters from 1.
type position struct{ line, column uint32 }

// A scanner moves through the text. The first error ends the text, and so every loop over it.
type scanner struct {
	source, rest string
	position
	// midLine is set once the line has shown more than white space, and tabbed by a tab before that.
	midLine, tabbed bool
	// brackets counts the open [ and {. Inside them, indentation means nothing.
	brackets int
	// isJSON marks valid JSON, which may be indented with tabs and has its own rules for strings.
	isJSON bool
	err    error
}

func (s *scanner) offset() int { return len(s.source) - len(s.rest) }

// peek returns the next byte, or zero at the end.
func (s *scanner) peek() byte {
	if s.rest == "" {
		return 0
	}
	return s.rest[0]
}

func (s *scanner) take(n int) string {
	n = min(n, len(s.rest)) // an error may have ended the text
	taken := s.rest[:n]
	for i := 0; i < n; i++ {
		switch c, width := taken[i], breakLen(taken[i:]); {
		case width > 0:
			s.position, s.midLine, s.tabbed = position{s.line + 1, 1}, false, false
			i += width - 1
		case isBlank(c):
			s.column, s.tabbed = s.column+1, s.tabbed || c == '\t' && !s.midLine
		case utf8.RuneStart(c):
			s.column, s.midLine = s.column+1, true
		}
	}
	s.rest = s.rest[n:]
	return taken
}

// accept takes the next byte if it is c.
func (s *scanner) accept(c byte) bool {
	if s.peek() != c {
		return false
	}
	s.take(1)
	return true
}

// skip takes white space and comments.
func (s *scanner) skip() {
	for s.take(spaceLen(s.rest)); s.peek() == '#'; s.take(spaceLen(s.rest)) {
		s.take(lineLen(s.rest))
	}
	if s.tabbed && !s.midLine && s.rest != "" && s.brackets == 0 && !s.isJSON {
		s.failSyntax(s.position, "only spaces may indent a line")
	}
}

// at reports whether a mark comes next, as a word of its own.
func (s *scanner) at(mark string) bool { return startsWithWord(s.rest, mark) }

// atDocumentEnd reports whether the text ends here, or a line that stands between documents starts.
func (s *scanner) atDocumentEnd() bool {
	return s.rest == "" || s.column == 1 && (isDocumentMark(s.rest) || s.peek() == '%')
}

func (s *scanner) fail(at position, format string, args ...any) {
	if s.err == nil {
		s.err, s.rest = textfile.Errorf(int(at.line), int(at.column), format, args...), ""
	}
}

func (s *scanner) failSyntax(at position, format string, args ...any) {
	if s.err == nil {
		s.fail(at, "not valid YAML or JSON: %s%s", fmt.Sprintf(format, args...), syntaxHint(s.source))
	}
}

// expected fails with what should have come next.
func (s *scanner) expected(what string) {
	s.failSyntax(s.position, "expected %s, not %.20q", what, s.rest[:lineLen(s.rest)])
}

// syntaxHint names the first line with something that editors and web pages often add
// to a file, and that is hard to see in it.
func syntaxHint(source string) string {
	number := 0
	for line := range strings.Lines(source) {
		var what string
		switch number++; {
		case strings.HasPrefix(strings.TrimLeft(line, " "), "\t"):
			what = "is indented with a tab"
		case strings.HasPrefix(line, "```"):
			what = "is a Markdown fence"
		case strings.HasPrefix(line[blankLen(line):], "//"):
			what = "has a // comment"
		case strings.HasPrefix(line[blankLen(line):], "{{"):
			what = "is part of a template"
		case strings.Contains(line, "\u00a0"):
			what = "has a no-break space"
		default:
			continue
		}
		return fmt.Sprintf(" (line %d %s)", number, what)
	}
	return ""
}

func isBlank(c byte) bool { return c == ' ' || c == '\t' }

func isDocumentMark(text string) bool {
	return startsWithWord(text, "---") || startsWithWord(text, "...")
}

func startsWithWord(text, word string) bool {
	return strings.HasPrefix(text, word) && endsWord(text[len(word):])
}

func endsWord(rest string) bool { return rest == "" || isBlank(rest[0]) || breakLen(rest) > 0 }

// These return the length in bytes of what the text starts with, or zero.

// breakLen also takes Unicode's line and paragraph separators, as YAML 1.1 does.
func breakLen(text string) int {
	switch {
	case text != "" && text[0] == '\n':
		return 1
	case len(text) >= 3 && (text[:3] == "\u2028" || text[:3] == "\u2029"):
		return 3
	}
	return 0
}

func blankLen(text string) (n int) {
	for n < len(text) && isBlank(text[n]) {
		n++
	}
	return n
}

// spaceLen measures blanks and line breaks.
func spaceLen(text string) (n int) {
	for n < len(text) && endsWord(text[n:]) {
		n += max(1, breakLen(text[n:]))
	}
	return n
}

func wordLen(text string) (n int) {
	for !endsWord(text[n:]) {
		n++
	}
	return n
}

func lineLen(text string) (n int) {
	for n < len(text) && breakLen(text[n:]) == 0 {
		n++
	}
	return n
}

// nameLen measures the name of an anchor.
func nameLen(text string) int {
	return len(text) - len(strings.TrimLeftFunc(text, func(r rune) bool {
		return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '-' || r == '_'
	}))
}
