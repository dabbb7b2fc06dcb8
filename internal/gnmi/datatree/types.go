package datatree

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/openconfig/goyang/pkg/yang"
)

// A Type is the type of a leaf or leaf-list.
type Type struct {
	// Name is that of the typedef, or else of the built-in type.
	Name string
	// Reference is the path of a leafref, whose other fields are its target's.
	Reference string

	base     base
	wide     bool // 64 bits, which RFC 7951 writes as a string
	limits   yang.YangRange
	patterns []pattern
	names    []string
	// canonical is nil for a string that has only one spelling.
	canonical func(text string) (string, error)
}

type base uint8

const (
	baseString base = iota
	baseEnum
	baseBool
	baseUnsigned
	baseSigned
)

type pattern struct {
	text string
	*regexp.Regexp
}

func compileType(y *yang.YangType) (*Type, error) {
	t := &Type{Name: y.Name, limits: y.Range, wide: y.Kind == yang.Yuint64 || y.Kind == yang.Yint64}
	switch y.Kind {
	case yang.Yuint8, yang.Yuint16, yang.Yuint32, yang.Yuint64:
		t.base = baseUnsigned
	case yang.Yint8, yang.Yint16, yang.Yint32, yang.Yint64:
		t.base = baseSigned
	case yang.Ybool:
		t.base = baseBool
	case yang.Yenum:
		t.base = baseEnum
		for _, value := range y.Enum.Values() {
			t.names = append(t.names, y.Enum.Name(value))
		}
	case yang.Yleafref:
		t.Reference = y.Path
	case yang.Ystring:
		t.limits, t.canonical = y.Length, canonicalForms[y.Name]
		for _, text := range y.Pattern {
			re, err := regexp.Compile("^(?:" + text + ")$")
			if err != nil {
				return nil, err
			}
			t.patterns = append(t.patterns, pattern{text, re})
		}
	default:
		return nil, fmt.Errorf("the type %s is not supported", y.Kind)
	}
	return t, nil
}

// parse checks a value, however the client typed it, and returns its canonical text.
func (t *Type) parse(text string) (string, error) {
	switch t.base {
	case baseBool:
		if lower := strings.ToLower(text); lower == "true" || lower == "false" {
			return lower, nil
		}
		return "", fmt.Errorf("%s is neither true nor false", quote(text))
	case baseEnum:
		if i := slices.Index(t.names, text); i >= 0 {
			return t.names[i], nil
		}
		return "", fmt.Errorf("%s is not one of %s", quote(text), strings.Join(t.names, ", "))
	case baseString:
		if err := t.checkString(text); err != nil || t.canonical == nil {
			return text, err
		}
		return t.canonical(text)
	}
	return t.parseInteger(text)
}

func (t *Type) parseInteger(text string) (string, error) {
	digits, negative := strings.CutPrefix(text, "-")
	if !negative {
		digits = strings.TrimPrefix(digits, "+")
	}
	magnitude, err := strconv.ParseUint(digits, 10, 64)
	n := yang.Number{Value: magnitude, Negative: negative && magnitude != 0}
	switch {
	case errors.Is(err, strconv.ErrSyntax):
		return "", fmt.Errorf("%s is not a whole number", quote(text))
	case err != nil || !t.allows(n):
		return "", fmt.Errorf("%.32s is outside the range %s", text, t.limits)
	}
	return n.String(), nil
}

func (t *Type) checkString(text string) error {
	control := func(r rune) bool { return r < ' ' && r != '\t' && r != '\n' && r != '\r' }
	if !utf8.ValidString(text) || strings.ContainsFunc(text, control) {
		return fmt.Errorf("%s holds a character that YANG forbids", quote(text))
	}
	if length := utf8.RuneCountInString(text); !t.allows(yang.FromInt(int64(length))) {
		return fmt.Errorf("%s has a length of %d, outside %s", quote(text), length, t.limits)
	}
	for _, p := range t.patterns {
		if !p.MatchString(text) {
			return fmt.Errorf("%s does not match the pattern %s", quote(text), p.text)
		}
	}
	return nil
}

func (t *Type) allows(n yang.Number) bool {
	return len(t.limits) == 0 || slices.ContainsFunc(t.limits, func(r yang.YRange) bool {
		return !n.Less(r.Min) && !r.Max.Less(n)
	})
}

// quote makes a client's text fit for a one-line error.
func quote(text string) string {
	const longest = 80
	if utf8.RuneCountInString(text) > longest {
		return fmt.Sprintf("%.*q...", longest, text)
	}
	return strconv.Quote(text)
}
