package topology

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// Limits. Those on costs, names and trees match the YANG model.
const (
	maxCost     = 1<<24 - 1
	maxNameLen  = 255
	maxTrees    = 32768
	maxWarnings = 20
)

// A file is the parsed content of a topology file in any format, before defaults are
// filled in. A zero value means that the file omitted the field.
type file struct {
	fastReroute bool

	routing Routing
	bfd     fib.BFD
	nodes   []*fileNode
	links   []*fileLink
	lans    []*fileLAN
	trees   []*fileTree
	schemes []config.Scheme

	// root is the document of a file in our own format, until it is resolved.
	root yamldoc.Value
	// foreign marks a file that another tool wrote.
	foreign  bool
	warnings []error
}

type fileNode struct {
	Node
	position
	membership    *bool
	customerKeys  customerKeys
	interfaceKeys map[string]customerKeys
}

type fileLink struct {
	Link
	position
	// costs are those from A to B and back, before they are scaled.
	costs [2]float64
}

type fileLAN struct {
	LAN
	position
}

type fileTree struct {
	Tree
	position
	allEgresses bool
}

type position struct{ line, column int32 }

func (p position) errorf(format string, args ...any) error {
	return textfile.Errorf(int(p.line), int(p.column), format, args...)
}

// CleanName trims a name and normalizes it to Unicode NFC, as a topology stores it, so
// that names which look the same compare equal.
func CleanName(name string) string {
	return norm.NFC.String(strings.TrimSpace(name))
}

func parseName(text string) (string, error) {
	switch name := CleanName(text); {
	case name == "":
		return "", errors.New("a name cannot be empty")
	case utf8.RuneCountInString(name) > maxNameLen:
		return "", fmt.Errorf("a name has at most %d characters", maxNameLen)
	case strings.ContainsFunc(name, unicode.IsControl):
		return "", fmt.Errorf("the name %q holds a control character", name)
	default:
		return name, nil
	}
}

// parseNumber also takes 7.0, as tools that hold all numbers as floats write it.
// A leading zero does not mean octal.
func parseNumber(text string, lowest, highest int) (int, error) {
	text = strings.TrimSpace(text)
	f, err := strconv.ParseFloat(text, 64)
	if strings.HasPrefix(text, "0x") {
		f, err = strconv.ParseFloat(text+"p0", 64)
	}
	if err != nil || f != math.Trunc(f) || f < float64(lowest) || f > float64(highest) {
		return 0, fmt.Errorf("%.40q is not a whole number from %d to %d", text, lowest, highest)
	}
	return int(f), nil
}

func parseLocation(latitude, longitude string) (*Location, error) {
	lat, err := parseDegrees("latitude", latitude, 90)
	if err != nil {
		return nil, err
	}
	lon, err := parseDegrees("longitude", longitude, 180)
	if err != nil {
		return nil, err
	}
	return &Location{lat, lon}, nil
}

func parseDegrees(name, text string, limit float64) (float64, error) {
	f, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if err != nil || math.IsNaN(f) || math.Abs(f) > limit {
		return 0, fmt.Errorf("the %s %.40q is not a number of degrees from %g to %g", name, text, -limit, limit)
	}
	return f, nil
}
