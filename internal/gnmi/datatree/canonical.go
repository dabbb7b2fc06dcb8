package datatree

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// canonicalForms gives, by the name of a typedef, the one spelling in which its values are held.
// YANG can state a canonical form only in prose.
var canonicalForms = map[string]func(text string) (string, error){
	"ip-address":   canonicalAddress,
	"ipv6-address": canonicalAddress,
	"ip-range":     canonicalRange,
	"mac-address":  canonicalMAC,
}

// canonicalAddress writes IPv6 as RFC 5952 does.
func canonicalAddress(text string) (string, error) {
	a, err := netip.ParseAddr(text)
	switch {
	case strings.Contains(text, "/"):
		return "", fmt.Errorf("%s is a prefix: give the address alone", quote(text))
	case err != nil:
		return "", fmt.Errorf("%s is not an IP address", quote(text))
	case a.Zone() != "":
		return "", fmt.Errorf("%s has a zone: give the address alone", quote(text))
	}
	return a.String(), nil
}

// canonicalRange takes an address or a prefix, and writes a prefix of full length as the address.
func canonicalRange(text string) (string, error) {
	p, err := config.ParsePrefix(text)
	return fib.FormatPrefix(p), err
}

func canonicalMAC(text string) (string, error) {
	mac, err := net.ParseMAC(text)
	if err != nil {
		return "", fmt.Errorf("%s is not a MAC address", quote(text))
	}
	return mac.String(), nil
}

// mergeSpellings merges two nodes that were stored under different spellings of one key. Their leaf-lists are
// filters, in which an empty list allows everything, so the result allows what either allowed.
func mergeSpellings(a, b *Node) *Node {
	switch s := cmp.Or(a, b); {
	case s == nil || s.schema.Kind == LeafList && (a == nil || b == nil):
		return nil
	case s.schema.Kind == LeafList:
		return newLeaf(s.schema, distinct(slices.Concat(a.values, b.values))...)
	case s.schema.Kind == Leaf || s.schema.Kind == List:
		return s
	default:
		kids := make([]*Node, len(s.kids))
		for i, child := range s.schema.Children {
			kids[i] = mergeSpellings(a.kid(child), b.kid(child))
		}
		return newBranch(s.schema, s.values, kids)
	}
}

// distinct removes repeated values in place, and keeps the order.
func distinct(values []string) []string {
	seen := make(map[string]bool, len(values))
	return slices.DeleteFunc(values, func(value string) bool {
		repeated := seen[value]
		seen[value] = true
		return repeated
	})
}
