package yamldoc

import (
	"bytes"
	"cmp"
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
)

const notValid = "not valid YAML or JSON: "

var tooDeep = fmt.Sprintf("nested more than %d deep", textfile.MaxDepth)

// A position counts lines and characters from 1.
type position struct{ line, column int }

func positionOf(n *yaml.Node) position { return position{n.Line, n.Column} }

func positionAt(text []byte, offset int) position { return position{1, 1}.after(text[:offset]) }

// after returns the position that follows some text that starts at p.
func (p position) after(text []byte) position {
	if last := bytes.LastIndexByte(text, '\n'); last >= 0 {
		p, text = position{p.line + bytes.Count(text, []byte("\n")), 1}, text[last+1:]
	}
	return position{p.line, p.column + utf8.RuneCount(text)}
}

func (p position) errorf(format string, args ...any) error {
	return textfile.Errorf(p.line, p.column, format, args...)
}

var (
	// libraryPrefix comes before the problem in the library's errors.
	libraryPrefix = regexp.MustCompile(`^yaml: (line \d+: )?`)
	// colonAddress is an IPv6 address or prefix that starts or ends with a colon.
	colonAddress = regexp.MustCompile(`\B::[[:xdigit:]:./]*|\b[[:xdigit:]:]+::\B`)

	// plainWords restate the library's most common problems.
	plainWords = map[string]string{
		"mapping values are not allowed in this context":         "a key cannot end here; check the indentation, or put the text in quotes",
		"block sequence entries are not allowed in this context": "expected a value; a list of - items starts on the next line",
		"did not find expected node content":                     "expected a value",
		"did not find expected key":                              "expected a key that is indented like one above it, or the end of the line",
		"did not find expected '-' indicator":                    "expected a - that is indented like the one above it",
		"did not find expected hexdecimal number":                `an unknown escape; write \ as \\ in double quotes`,
		"found unknown escape character":                         `an unknown escape; write \ as \\ in double quotes`,
		"did not find expected alphabetic or numeric character":  "put text that starts with * or & in quotes",
		"found character that cannot start any token":            "no value can start with this character",
	}
)

// syntaxError gives a failed decoder's error its position, and a remedy if one is known.
func syntaxError(text []byte, dec *yaml.Decoder, err error) error {
	problem := libraryPrefix.ReplaceAllString(err.Error(), "")
	// at is where the library gave up, and start is where the enclosing value starts.
	at, start := mark(dec, "parser", "problem_mark"), mark(dec, "parser", "context_mark")
	switch address := addressAt(text, at); {
	case strings.HasPrefix(problem, "exceeded max depth"):
		return at.errorf("%s", tooDeep)
	case strings.HasPrefix(problem, "unknown anchor"):
		at = mark(dec, "event", "start_mark")
	case problem == "control characters are not allowed":
		if i := bytes.IndexFunc(text, isControl); i >= 0 {
			r, _ := utf8.DecodeRune(text[i:])
			at, problem = positionAt(text, i), fmt.Sprintf("the control character %q", r)
		}
	case address != "":
		return at.errorf("%sput %s in quotes, because YAML takes its colon for the end of a key", notValid, address)
	case problem == "could not find expected ':'":
		at, problem = start, `expected a key and ": "`
	case problem == "found unexpected end of stream":
		at, problem = start, "this quote is never closed"
	case problem == "did not find expected ',' or ']'":
		problem = fmt.Sprintf("expected a comma, or a ] to close the [ on line %d", start.line)
	case problem == "did not find expected ',' or '}'":
		problem = fmt.Sprintf("expected a comma, or a } to close the { on line %d", start.line)
	}
	return at.errorf("%s%s%s", notValid, cmp.Or(plainWords[problem], problem), syntaxHint(text))
}

func isControl(r rune) bool {
	return unicode.IsControl(r) && r != '\t' && r != '\n' && r != '\u0085' || r == '\ufffe' || r == '\uffff'
}

// addressAt returns the [colonAddress] at a position, or "".
func addressAt(text []byte, at position) string {
	number := 0
	for line := range bytes.Lines(text) {
		if number++; number != at.line {
			continue
		}
		offset := 0
		for range at.column - 1 {
			_, width := utf8.DecodeRune(line[offset:])
			offset += width
		}
		const longest = 64
		from := max(0, offset-longest)
		for _, span := range colonAddress.FindAllIndex(line[from:min(len(line), offset+longest)], -1) {
			if from+span[0] <= offset && offset < from+span[1] && line[offset] == ':' {
				return string(line[from+span[0] : from+span[1]])
			}
		}
	}
	return ""
}

// syntaxHint names the first line with something that editors and web pages often add
// to a file, and that is hard to see in it.
func syntaxHint(text []byte) string {
	number := 0
	for line := range strings.Lines(string(text)) {
		var what string
		switch number++; {
		case strings.HasPrefix(strings.TrimLeft(line, " "), "\t"):
			what = "is indented with a tab"
		case strings.HasPrefix(line, "```"):
			what = "is a Markdown fence"
		case strings.HasPrefix(strings.TrimLeft(line, " \t"), "//"):
			what = "has a // comment; YAML's start with #"
		case strings.HasPrefix(strings.TrimLeft(line, " \t"), "{{"):
			what = "is part of a template"
		case strings.ContainsFunc(line, isOddSpace):
			what = "has " + firstOddSpace(line)
		default:
			continue
		}
		return fmt.Sprintf(" (line %d %s)", number, what)
	}
	return ""
}

// isOddSpace reports whether a character looks like a space, but is text to YAML.
func isOddSpace(r rune) bool { return r > unicode.MaxASCII && unicode.Is(unicode.Zs, r) }

func firstOddSpace(text string) string {
	r, _ := utf8.DecodeRuneInString(text[strings.IndexFunc(text, isOddSpace):])
	if r == '\u00a0' || r == '\u202f' {
		return fmt.Sprintf("a no-break space (%U)", r)
	}
	return fmt.Sprintf("a Unicode space (%U)", r)
}

// syntaxBeforeSpace is text that would be YAML's syntax if an ordinary space came next.
var syntaxBeforeSpace = regexp.MustCompile(`^(-|[\w-]+:)$`)

// checkSpaces refuses a scalar that is one only because an odd space follows "key:" or "-", or indents a key.
func checkSpaces(n *yaml.Node, isKey bool) error {
	i := strings.IndexFunc(n.Value, isOddSpace)
	if i < 0 || n.Style != 0 || !syntaxBeforeSpace.MatchString(n.Value[:i]) && (i > 0 || !isKey) {
		return nil
	}
	return position{n.Line, n.Column + i}.errorf("%s stands where YAML needs an ordinary space; replace it", firstOddSpace(n.Value))
}

// mark reads a position from the decoder's private state, because the library's errors have no column,
// and often name the line where the enclosing list starts. It is zero if the library has changed.
func mark(dec *yaml.Decoder, part, name string) position {
	number := func(unit string) int {
		v := reflect.ValueOf(dec)
		for _, field := range []string{"parser", part, name, unit} {
			if v = reflect.Indirect(v); v.Kind() != reflect.Struct {
				return 0
			}
			v = v.FieldByName(field)
		}
		if !v.CanInt() {
			return 0
		}
		return int(v.Int()) + 1
	}
	return position{number("line"), number("column")}
}
