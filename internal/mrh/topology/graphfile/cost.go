package graphfile

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/base/suggest"
)

// DefaultCost is the attribute that holds a link's cost, unless the user names another.
const DefaultCost = "cost"

// maxAttributes bounds the names of attributes that are remembered for messages.
const maxAttributes = 256

// likelyCost matches the names that tools give a link's cost. In a diagram, that may be its label.
var likelyCost = regexp.MustCompile(`(?i)weight|metric|cost|delay|latency|length|distance|(^|[^a-z])(dist|km|rtt)([^a-z]|$)|^(label|value)$`)

// ParseCost reads a cost: any number that is not negative, in decimal or hex.
func ParseCost(text string) (float64, error) {
	number := strings.TrimSpace(text)
	if strings.HasPrefix(number, "0x") {
		number += "p0"
	}
	cost, err := strconv.ParseFloat(number, 64)
	if err != nil || !(cost >= 0) || math.IsInf(cost, 0) {
		return 0, fmt.Errorf("%.40q is not a number of 0 or more", text)
	}
	return cost, nil
}

// A costReader takes each edge's cost from one attribute, and notes what else the edges have.
type costReader struct {
	attribute string
	asked     bool
	// inColumn marks a table, where an absent cost is an empty cell and likely a mistake.
	inColumn bool
	// numeric holds the other attributes that have a number.
	numeric map[string]bool
	// with and without count the edges by whether they have a cost.
	with, without, firstWithout int
}

func newCostReader(attribute string) costReader {
	return costReader{attribute: cmp.Or(clean(attribute), DefaultCost), asked: attribute != "", numeric: map[string]bool{}}
}

func (c *costReader) isCost(attribute string) bool { return strings.EqualFold(attribute, c.attribute) }

// offer takes an attribute's value as the cost, if it is the one that holds costs.
func (c *costReader) offer(cost *string, attribute, value string) {
	if c.isCost(attribute) {
		*cost = strings.TrimSpace(value)
	} else if value = strings.TrimSpace(value); !c.numeric[attribute] && len(c.numeric) < maxAttributes && isNumber(value) {
		c.numeric[attribute] = true
	}
}

// isNumber also takes a spreadsheet's decimal comma, and its marks between thousands.
func isNumber(text string) bool {
	return strings.ContainsAny(text, "0123456789") && strings.Trim(text, "0123456789.,+-eE '’") == ""
}

func (c *costReader) read(e *edge) (err error) {
	if e.cost != "" || e.reverseCost != "" {
		c.with++
	} else if c.without++; c.without == 1 {
		c.firstWithout = e.Line
	}
	if e.A.Cost, err = ParseCost(cmp.Or(e.cost, "1")); err == nil {
		e.B.Cost, err = ParseCost(cmp.Or(e.reverseCost, e.cost, "1"))
	}
	if err != nil {
		return errorf(e.Line, "%s: %w", c.attribute, err)
	}
	return nil
}

// finish says what the user should know about the costs that were read, or not read.
func (c *costReader) finish() (warnings []error, err error) {
	switch {
	case c.without == 0:
	case c.with == 0 && c.asked:
		return nil, fmt.Errorf("no link has the attribute %q%s", c.attribute, suggest.Names(c.attribute, maps.Keys(c.numeric)))
	case c.with > 0 && (c.asked || c.inColumn):
		warnings = append(warnings, errorf(c.firstWithout, "a link with no %s costs 1 (%d of %d links)", c.attribute, c.without, c.with+c.without))
	case c.with == 0:
		likely := slices.DeleteFunc(slices.Sorted(maps.Keys(c.numeric)), func(name string) bool { return !likelyCost.MatchString(name) })
		for _, name := range likely[:min(len(likely), 3)] {
			warnings = append(warnings, errorf(0, "every link costs 1; to use the links' %.40q, give --cost %.40[1]q", name))
		}
	}
	return warnings, nil
}
