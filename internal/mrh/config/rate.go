package config

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"strconv"
)

// A Rate is in bits per second. Zero means that none is set.
type Rate uint64

// Unlimited lifts a node's rate from one interface.
const Unlimited Rate = math.MaxUint64

var (
	ratePattern  = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?) ?([kMG]?)bit/s$`)
	ratePrefixes = map[string]float64{"": 1, "k": 1e3, "M": 1e6, "G": 1e9}
)

// ParseRate reads a rate such as "20 Mbit/s", or "unlimited".
func ParseRate(text string) (Rate, error) {
	if text == "unlimited" {
		return Unlimited, nil
	}
	match := ratePattern.FindStringSubmatch(text)
	if match == nil {
		return 0, fmt.Errorf(`%.60q is not a rate: write a number with bit/s, kbit/s, Mbit/s or Gbit/s, such as "20 Mbit/s", or "unlimited"`, text)
	}
	number, _ := strconv.ParseFloat(match[1], 64) // one that is too large fails below
	bits := math.Round(number * ratePrefixes[match[2]])
	if bits < 1e3 || bits > 1e12 {
		return 0, fmt.Errorf("%.60q is not between 1 kbit/s and 1000 Gbit/s", text)
	}
	return Rate(bits), nil
}

// String returns what ParseRate reads, or nothing for zero.
func (r Rate) String() string {
	prefix := "k"
	switch {
	case r == 0:
		return ""
	case r == Unlimited:
		return "unlimited"
	case r >= 1e9:
		prefix = "G"
	case r >= 1e6:
		prefix = "M"
	}
	return strconv.FormatFloat(float64(r)/ratePrefixes[prefix], 'f', -1, 64) + " " + prefix + "bit/s"
}

// SenderRate returns the bits per second that each sender on a customer interface may send, or zero for any.
func (c *Config) SenderRate(in Interface) uint64 {
	if rate := cmp.Or(in.SenderRate, c.Node.SenderRate); rate != Unlimited {
		return uint64(rate)
	}
	return 0
}
