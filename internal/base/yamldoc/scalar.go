package yamldoc

import (
	"encoding/json"
	"strconv"
	"strings"
)

// plainLen measures a scalar without quotes. Outside brackets, it goes on in the
// lines that are indented beyond the column parent.
func (s *scanner) plainLen(text string, parent uint32) (n int) {
	inBrackets := s.brackets > 0
	if text == "" || strings.IndexByte(",[]{}#&*!|>'\"%@`", text[0]) >= 0 || inBrackets && text[0] == ':' ||
		startsWithWord(text, "-") || startsWithWord(text, "?") {
		return 0
	}
	for i := 0; i < len(text); {
		switch c := text[i]; {
		case c == ':' && endsWord(text[i+1:]), inBrackets && (c == ',' || c == '?' || c == '[' || c == ']' || c == '{' || c == '}'):
			return n
		case !endsWord(text[i:]):
			i++
			n = i
			continue
		}
		space := text[i : i+spaceLen(text[i:])]
		if i += len(space); strings.HasPrefix(text[i:], "#") {
			return n
		}
		if breaks := strings.TrimRight(space, " \t"); breaks != "" {
			indent := space[len(breaks):]
			spaces := len(indent) - len(strings.TrimLeft(indent, " "))
			if !inBrackets && spaces < int(parent) || indent == "" && isDocumentMark(text[i:]) {
				return n
			}
		}
	}
	return n
}

// quotedLen measures a scalar with its quotes. It returns zero if they are never closed.
func quotedLen(text string) int {
	for quote, i := text[0], 1; i < len(text); i++ {
		if quote == '"' && text[i] == '\\' || quote == '\'' && strings.HasPrefix(text[i:], "''") {
			i++
		} else if text[i] == quote {
			return i + 1
		}
	}
	return 0
}

// quoted takes a scalar in single or double quotes.
func (s *scanner) quoted() string {
	at, n := s.position, quotedLen(s.rest)
	if n == 0 {
		s.failSyntax(at, "this quote is never closed")
		return ""
	}
	written := s.take(n)
	switch text := written[1 : n-1]; {
	case written[0] == '\'':
		return strings.ReplaceAll(fold(text), "''", "'")
	case !s.isJSON:
		return s.unescape(text, at)
	case !strings.Contains(text, `\`):
		return text
	}
	var text string
	_ = json.Unmarshal([]byte(written), &text) // the whole file is valid
	return text
}

// fold joins the lines of a scalar: one line break becomes a space, and of several the first is dropped.
func fold(text string) string {
	if lineLen(text) == len(text) {
		return text
	}
	var folded strings.Builder
	for {
		line := text[:lineLen(text)]
		if line == text {
			return folded.String() + line
		}
		space := text[len(line) : len(line)+spaceLen(text[len(line):])]
		folded.WriteString(strings.TrimRight(line, " \t"))
		folded.WriteString(foldBreaks(withoutBlanks.Replace(space)))
		text = text[len(line)+len(space):]
	}
}

var withoutBlanks = strings.NewReplacer(" ", "", "\t", "")

func foldBreaks(breaks string) string {
	if breaks == "\n" {
		return " "
	}
	return strings.TrimPrefix(breaks, "\n")
}

// yamlEscapes are the escapes that Go lacks.
var yamlEscapes = map[byte]rune{'0': 0, 'e': 0x1b, ' ': ' ', '\t': '\t', '\'': '\'', '/': '/', 'N': 0x85, '_': 0xa0, 'L': 0x2028, 'P': 0x2029}

// unescape reads the inside of double quotes.
func (s *scanner) unescape(text string, at position) string {
	var out strings.Builder
	for {
		before, after, found := strings.Cut(text, `\`)
		if !found {
			return out.String() + fold(text)
		}
		out.WriteString(fold(before))
		if width := breakLen(after); width > 0 { // the line goes on in the next, with no space between
			text = after[spaceLen(after):]
			out.WriteString(withoutBlanks.Replace(after[width:spaceLen(after)]))
		} else if r, ok := yamlEscapes[after[0]]; ok {
			text = after[1:]
			out.WriteRune(r)
		} else if r, _, rest, err := strconv.UnquoteChar(text[len(before):], '"'); err == nil {
			text = rest
			out.WriteRune(r)
		} else {
			s.failSyntax(at, "an unknown escape at %.10q", text[len(before):])
			return ""
		}
	}
}

// blockScalar takes a | or >, and the lines that are indented beyond the column parent.
func (s *scanner) blockScalar(parent uint32) string {
	folds := s.take(1) == ">"
	// column is where the lines start, and chomping says what becomes of the line breaks at the end.
	column, chomping := uint32(0), ""
	for range 2 {
		if c := s.peek(); column == 0 && '1' <= c && c <= '9' {
			column = max(parent, 1) + uint32(s.take(1)[0]-'0')
		} else if chomping == "" && (c == '+' || c == '-') {
			chomping = s.take(1)
		}
	}
	if s.take(blankLen(s.rest)); s.peek() != '#' && !endsWord(s.rest) {
		s.expected("the text to start on the next line")
	}
	s.take(lineLen(s.rest))
	s.take(breakLen(s.rest))

	empty, widest := s.emptyLines(column)
	if column == 0 {
		column = max(widest, parent+1, 2)
	}
	var text strings.Builder
	lastBreak, lastFolds := "", false
	for s.column == column && s.rest != "" {
		lineFolds := folds && !isBlank(s.peek())
		if lastFolds && lineFolds {
			text.WriteString(foldBreaks(lastBreak + empty))
		} else {
			text.WriteString(lastBreak + empty)
		}
		text.WriteString(s.take(lineLen(s.rest)))
		lastBreak, lastFolds = s.take(breakLen(s.rest)), lineFolds
		empty, _ = s.emptyLines(column)
	}
	switch chomping {
	case "":
		text.WriteString(lastBreak)
	case "+":
		text.WriteString(lastBreak + empty)
	}
	return text.String()
}

// emptyLines takes empty lines and the indentation of the next, up to a column if that is not zero.
// It returns their line breaks, and the greatest column that it reached.
func (s *scanner) emptyLines(column uint32) (breaks string, widest uint32) {
	start := s.offset()
	for s.column != column && s.accept(' ') || s.take(breakLen(s.rest)) != "" {
		widest = max(widest, s.column)
	}
	return withoutBlanks.Replace(s.source[start:s.offset()]), widest
}
