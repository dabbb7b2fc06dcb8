package topology

import (
	"cmp"
	"errors"
	"net/netip"
	"regexp"
	"strings"
	"time"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology/graphfile"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

var (
	routings       = map[string]Routing{"static": RoutingStatic, "igp": RoutingIGP}
	roles          = map[string]config.Role{"edge": config.RoleEdge, "transit": config.RoleTransit, "client": config.RoleClient}
	kernelPolicies = map[string]config.KernelPolicy{"bundled": config.KernelIfBundled, "allowed": config.KernelAllowed, "off": config.KernelOff}
	encapsulations = map[string]fib.Encapsulation{"bare": fib.EncapBare, "unicast": fib.EncapUnicast}

	linuxInterface = regexp.MustCompile(`^[!-.0-9;-~]{1,15}$`)

	identifier   = matching(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`, "a name of letters, digits, '.', '_' and '-'")
	sha256Digest = matching(`^[0-9a-fA-F]{64}$`, "64 hex digits")
	deviceName   = matching(linuxInterface.String(), "an interface name: 1 to 15 ASCII characters with no space, '/' or ':'")
	patternText  = matching(`^[!-.0-9;-~]{1,64}$`, "a pattern of interface names: up to 64 ASCII characters with no space, '/' or ':'")
	gnmiTarget   = matching(`^[!-~]+$`, "a gNMI target such as host:9339")

	linkNumber = number[sdk.LinkNumber](1, int(sdk.MaxLinkNumber))
	nodeName   = scalar(parseName)
)

func interfaceName(y yamldoc.Value) (string, error) {
	if config.IsPattern(y.Text()) {
		return "", errors.New("only an entry of customer-interfaces may be a pattern")
	}
	return deviceName(y)
}

func interfaceOrPattern(y yamldoc.Value) (string, error) {
	if !config.IsPattern(y.Text()) {
		return deviceName(y)
	}
	pattern, err := patternText(y)
	if pattern == "*" { // which means every entry in a gNMI path
		pattern = "?*"
	}
	return pattern, err
}

func readYAML(root yamldoc.Value) (*file, error) {
	f := &file{root: root}
	if root.IsNull() {
		return f, nil
	}
	return f, readFields(root, "the topology", fields{
		"routing": into(&f.routing, oneOf(routings)),
		"bfd":     into(&f.bfd, readBFD),
		"nodes":   into(&f.nodes, atMost(int(sdk.MaxNodeIndex), listOf(readNode))),
		"links":   into(&f.links, readLinks),
		"lans":    into(&f.lans, atMost(maxLANs, listOf(readLAN))),
		"trees":   into(&f.trees, atMost(maxTrees, listOf(readTree))),
		"schemes": into(&f.schemes, readSchemes),

		"fast-reroute": into(&f.fastReroute, boolean),
	})
}

func readBFD(y yamldoc.Value) (fib.BFD, error) {
	milliseconds, multiplier := 100, uint8(3) // these and the ranges match the YANG model
	err := readFields(y, "bfd", fields{
		"interval":   into(&milliseconds, number[int](5, 60000)),
		"multiplier": into(&multiplier, number[uint8](2, 255)),
	})
	return fib.BFD{Enabled: true, Interval: time.Duration(milliseconds) * time.Millisecond, Multiplier: multiplier}, err
}

func readNode(y yamldoc.Value) (*fileNode, error) {
	n := &fileNode{position: positionOf(y)}
	if y.Kind() == yamldoc.Scalar {
		return n, into(&n.Name, nodeName)(y)
	}
	var latitude, longitude string
	err := readFields(y, "a node", n.customerKeys.addTo(fields{
		"name":                into(&n.Name, nodeName),
		"index":               into(&n.Index, number[sdk.NodeIndex](1, int(sdk.MaxNodeIndex))),
		"role":                into(&n.Role, oneOf(roles)),
		"address":             into(&n.Address, address("a global or unique local IPv6 address", isNodeAddress)),
		"local-link":          into(&n.LocalLink, linkNumber),
		"split-link":          into(&n.SplitLink, linkNumber),
		"max-link-number":     into(&n.MaxLink, linkNumber),
		"gnmi":                into(&n.GNMI, gnmiTarget),
		"customer-interfaces": into(&n.CustomerInterfaces, listOf(n.readCustomerInterface)),
		"local-interface":     into(&n.LocalInterface, n.readLocalInterface),
		"may-be-absent":       into(&n.MayBeAbsent, optional(boolean)),
		"membership":          into(&n.membership, optional(boolean)),
		"receives":            into(&n.Receives, oneOf(encapsulations)),
		"latitude":            into(&latitude, anyText),
		"longitude":           into(&longitude, anyText),
	}), "name")
	if err != nil || latitude+longitude == "" {
		return n, err
	}
	if latitude == "" || longitude == "" {
		return nil, n.errorf("node %q: latitude and longitude go together", n.Name)
	}
	if n.Location, err = parseLocation(latitude, longitude); err != nil {
		return nil, n.errorf("node %q: %w", n.Name, err)
	}
	return n, nil
}

func isNodeAddress(a netip.Addr) bool { return a.Is6() && a.IsGlobalUnicast() }

// readLinks builds its table of fields once for all links, because building it costs more than reading a link.
func readLinks(y yamldoc.Value) ([]*fileLink, error) {
	var (
		l            fileLink
		both         float64
		fromA, fromB *float64
	)
	cost := scalar(graphfile.ParseCost)
	known := fields{
		"a":           into(&l.A.Node, nodeName),
		"b":           into(&l.B.Node, nodeName),
		"a-link":      into(&l.A.Number, linkNumber),
		"b-link":      into(&l.B.Number, linkNumber),
		"a-interface": into(&l.A.Interface, interfaceName),
		"b-interface": into(&l.B.Interface, interfaceName),
		"cost":        into(&both, cost),
		"a-cost":      into(&fromA, optional(cost)),
		"b-cost":      into(&fromB, optional(cost)),

		"may-be-absent": into(&l.MayBeAbsent, optional(boolean)),
	}
	return listOf(func(y yamldoc.Value) (*fileLink, error) {
		l, both, fromA, fromB = fileLink{position: positionOf(y)}, 1, nil, nil
		err := readFields(y, "a link", known, "a", "b")
		l.costs = [2]float64{*cmp.Or(fromA, &both), *cmp.Or(fromB, &both)}
		return new(l), err
	})(y)
}

func readLAN(y yamldoc.Value) (*fileLAN, error) {
	l := &fileLAN{position: positionOf(y)}
	return l, readFields(y, "a LAN", fields{
		"name":    into(&l.Name, nodeName),
		"routers": into(&l.Routers, listOf(readAttachment)),
		"hosts":   into(&l.Hosts, listOf(nodeName)),
	}, "name", "routers")
}

func readAttachment(y yamldoc.Value) (a Attachment, err error) {
	if y.Kind() == yamldoc.Scalar {
		a.Node, err = nodeName(y)
	} else {
		err = readFields(y, "a LAN's router", fields{"name": into(&a.Node, nodeName), "interface": into(&a.Interface, interfaceOrPattern)}, "name")
	}
	return a, err
}

func readTree(y yamldoc.Value) (*fileTree, error) {
	t := &fileTree{position: positionOf(y)}
	return t, readFields(y, "a tree", fields{
		"name":          into(&t.Name, scalar(parseName)),
		"ingress":       into(&t.Ingress, nodeName),
		"group":         into(&t.Group, groupPrefix),
		"source":        into(&t.Source, sourcePrefix),
		"scheme":        into(&t.Scheme, identifier),
		"dynamic":       into(&t.Dynamic, boolean),
		"paths":         into(&t.Paths, listOf(listOf(nodeName))),
		"disjoint-from": into(&t.DisjointFrom, scalar(parseName)),
		"egresses": func(y yamldoc.Value) error {
			if t.allEgresses = y.Kind() == yamldoc.Scalar && y.Text() == "all"; t.allEgresses {
				return nil
			}
			return into(&t.Egresses, listOf(nodeName))(y)
		},
	}, "name", "ingress", "group")
}

func readSchemes(y yamldoc.Value) ([]config.Scheme, error) {
	seen := map[string]bool{}
	return listOf(func(y yamldoc.Value) (config.Scheme, error) {
		s, err := readScheme(y)
		if err == nil && seen[s.Name] {
			err = positionOf(y).errorf("the scheme %s is listed twice", s.Name)
		}
		seen[s.Name] = true
		return s, err
	})(y)
}

func readScheme(y yamldoc.Value) (config.Scheme, error) {
	var s config.Scheme
	enabled := true
	err := readFields(y, "a scheme", fields{
		"name":             into(&s.Name, identifier),
		"enabled":          into(&enabled, boolean),
		"plugin":           into(&s.Plugin, identifier),
		"kernel-forwarder": into(&s.KernelForwarder, oneOf(kernelPolicies)),
		"sha256":           into(&s.SHA256, sha256Digest),
		"routing-type":     into(&s.RoutingType, number[uint8](1, 255)),
		"header-budget":    into(&s.HeaderBudget, number[int](sdk.HeaderUnit, sdk.MaxHeaderLen)),
		"options":          into(&s.Options, readOptions),
	}, "name")
	s.Disabled = !enabled
	return s, err
}

func readOptions(y yamldoc.Value) (map[string]string, error) {
	if y.Kind() != yamldoc.Mapping {
		return nil, errors.New("expected a mapping such as {name: value}")
	}
	options := map[string]string{}
	for key, value := range y.Pairs() {
		name, err := identifier(key)
		if err != nil {
			return nil, err
		}
		if options[name], err = anyText(value); err != nil {
			return nil, err
		}
	}
	return options, nil
}

func matching(pattern, what string) reader[string] {
	re := regexp.MustCompile(pattern)
	return scalar(func(text string) (string, error) {
		if text = strings.TrimSpace(text); !re.MatchString(text) {
			return "", notA(text, what)
		}
		return text, nil
	})
}

func address(what string, fits func(netip.Addr) bool) reader[netip.Addr] {
	return scalar(func(text string) (netip.Addr, error) {
		a, err := netip.ParseAddr(strings.TrimSpace(text))
		if err != nil || a.Zone() != "" || a.Is4In6() || !fits(a) {
			return netip.Addr{}, notA(text, what)
		}
		return a, nil
	})
}
