package topology

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// maxBoundaryPrefixes matches the YANG model.
const maxBoundaryPrefixes = 64

// CustomerSettings say how a customer interface treats its hosts.
type CustomerSettings struct {
	AcceptTTL1, FastLeave       bool
	Upstream, NoRouterDiscovery bool
	Boundary                    config.Boundary
	// SenderRate is zero where the node's holds.
	SenderRate config.Rate
	// MayBeAbsent is nil where the file does not say.
	MayBeAbsent *bool
}

// customerKeys are the settings that a node, or one of its customer interfaces, gives.
type customerKeys struct {
	acceptTTL1, fastLeave, mayBeAbsent *bool
	upstream, routerDiscovery          *bool
	send, join                         *config.Limit
	senderRate                         config.Rate
}

// addTo adds the readers of these keys to a mapping's fields, and returns those.
func (k *customerKeys) addTo(f fields) fields {
	f["accept-ttl-1"] = into(&k.acceptTTL1, optional(boolean))
	f["fast-leave"] = into(&k.fastLeave, optional(boolean))
	f["upstream"] = into(&k.upstream, optional(boolean))
	f["router-discovery"] = into(&k.routerDiscovery, optional(boolean))
	f["sender-rate"] = into(&k.senderRate, scalar(config.ParseRate))
	f["boundary"] = k.readBoundary
	return f
}

func (k *customerKeys) readBoundary(y yamldoc.Value) error {
	return readFields(y, "a boundary", fields{"send": into(&k.send, optional(readLimit)), "join": into(&k.join, optional(readLimit))})
}

// boundary returns the boundary that these keys give. A direction that they omit comes from others.
func (k *customerKeys) boundary(others customerKeys) config.Boundary {
	return config.Boundary{Send: *cmp.Or(k.send, others.send, &config.Limit{}), Join: *cmp.Or(k.join, others.join, &config.Limit{})}
}

// readLocalInterface reads a name, or a mapping with the name and a boundary.
func (n *fileNode) readLocalInterface(y yamldoc.Value) (name string, err error) {
	if y.Kind() == yamldoc.Scalar {
		return interfaceName(y)
	}
	var own customerKeys
	err = readFields(y, "a local interface", fields{"name": into(&name, interfaceName), "boundary": own.readBoundary}, "name")
	n.LocalBoundary = new(own.boundary(customerKeys{}))
	return name, err
}

// readCustomerInterface reads a name, or a mapping with the name and settings of its own.
func (n *fileNode) readCustomerInterface(y yamldoc.Value) (name string, err error) {
	if y.Kind() == yamldoc.Scalar {
		return interfaceOrPattern(y)
	}
	var own customerKeys
	err = readFields(y, "a customer interface", own.addTo(fields{
		"name": into(&name, interfaceOrPattern), "may-be-absent": into(&own.mayBeAbsent, optional(boolean)),
	}), "name")
	if n.interfaceKeys == nil {
		n.interfaceKeys = map[string]customerKeys{}
	}
	n.interfaceKeys[name] = own
	return name, err
}

var (
	boundaryGroups  = prefixes(prefix("a multicast group, or a prefix of such", config.IsGroupPrefix))
	boundarySources = prefixes(prefix("a unicast address, or a prefix of such", config.IsSourcePrefix))
)

func readLimit(y yamldoc.Value) (l config.Limit, err error) {
	if y.Kind() == yamldoc.Mapping {
		err = readFields(y, "a boundary's direction", fields{"groups": into(&l.Groups, boundaryGroups), "sources": into(&l.Sources, boundarySources)})
		return l, err
	}
	word := strings.ToLower(y.Text())
	if word != "none" && word != "any" {
		return l, errors.New("expected none, any, or a mapping with groups and sources")
	}
	return config.Limit{Denied: word == "none"}, nil
}

func prefixes(read reader[netip.Prefix]) reader[[]netip.Prefix] {
	return func(y yamldoc.Value) ([]netip.Prefix, error) {
		list, err := atMost(maxBoundaryPrefixes, listOf(read))(y)
		if err == nil && len(list) == 0 { // a node would take it for "any"
			err = errors.New("the list is empty; write none in place of the mapping to allow nothing")
		}
		slices.SortFunc(list, netip.Prefix.Compare)
		return slices.Compact(list), err
	}
}

// resolveCustomerSettings gives each customer interface the node's settings, where it has none of its own.
func (n *fileNode) resolveCustomerSettings() error {
	n.SenderRate = n.customerKeys.senderRate
	for _, name := range n.CustomerInterfaces {
		own, all := n.interfaceKeys[name], n.customerKeys
		if own == (customerKeys{}) && all == (customerKeys{}) {
			continue
		}
		s := CustomerSettings{
			AcceptTTL1:  *cmp.Or(own.acceptTTL1, all.acceptTTL1, new(false)),
			FastLeave:   *cmp.Or(own.fastLeave, all.fastLeave, new(false)),
			Boundary:    own.boundary(all),
			MayBeAbsent: own.mayBeAbsent,
			SenderRate:  own.senderRate,

			Upstream:          *cmp.Or(own.upstream, all.upstream, new(false)),
			NoRouterDiscovery: !*cmp.Or(own.routerDiscovery, all.routerDiscovery, new(true)),
		}
		if s.FastLeave && !n.Membership {
			return fmt.Errorf("fast-leave on %s needs membership: true", name)
		}
		if n.Customers == nil {
			n.Customers = map[string]CustomerSettings{}
		}
		n.Customers[name] = s
	}
	return nil
}
