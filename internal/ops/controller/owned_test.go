package controller

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

// everyKey uses each key of a topology file with a value that is not its default,
// except for routing, which withIGP changes.
const everyKey = `
routing: static
fast-reroute: true
bfd: {interval: 20, multiplier: 4}
nodes:
  - {name: a, index: 7, address: "2001:db8::7", local-link: 8, split-link: 9, max-link-number: 20,
     gnmi: "a:9339", customer-interfaces: [lan], membership: false, may-be-absent: true, latitude: 1, longitude: 2,
     local-interface: mrh0, sender-rate: 20 Mbit/s, accept-ttl-1: true, upstream: true, router-discovery: false, boundary: {send: none, join: {groups: [239.0.0.0/8], sources: [192.0.2.1]}}}
  - {name: b, role: transit}
  - {name: c, fast-leave: true, customer-interfaces: [{name: lan, may-be-absent: true, sender-rate: 1 Gbit/s, accept-ttl-1: true, fast-leave: true, upstream: true, router-discovery: false,
     boundary: {join: none, send: {groups: [239.0.0.0/8], sources: [192.0.2.0/24]}}}]}
  - {name: d, role: client, receives: bare}
links:
  - {a: a, b: b, a-link: 3, b-link: 4, a-interface: x, b-interface: y, cost: 5}
  - {a: b, b: c, a-cost: 2, b-cost: 3, may-be-absent: true}
  - {a: c, b: a}
  - {a: b, b: d}
lans: [{name: office, routers: [c], hosts: [desk]}]
schemes:
  - {name: rbs, enabled: false, plugin: other, routing-type: 200, header-budget: 64, options: {key: value},
     kernel-forwarder: allowed, sha256: abababababababababababababababababababababababababababababababab}
trees:
  - {name: news, ingress: a, group: 232.1.1.1, source: 192.0.2.1, scheme: linkno, egresses: [c], paths: [[a, b, c]]}
  - {name: radio, ingress: a, group: 239.1.1.1, dynamic: true}
  - {name: weather, ingress: a, group: 239.1.1.9, egresses: [c], dynamic: true}
  - {name: feed-a, ingress: a, group: 239.1.1.2, scheme: linkno, egresses: [c]}
  - {name: feed-b, ingress: a, group: 239.1.1.3, scheme: linkno, egresses: [c], disjoint-from: feed-a}
`

func withIGP(text string) string { return strings.Replace(text, "routing: static", "routing: igp", 1) }

// The parser's error for an unknown key lists the keys that it knows at that
// place, so this test adds an unknown one to each mapping in turn.
func TestTheSampleUsesEveryTopologyKey(t *testing.T) {
	var document yaml.Node
	expect.NoError(t, yaml.Unmarshal([]byte(everyKey), &document))
	listed := regexp.MustCompile(`unknown key "unknown"; (.*) has (.*)`)
	known, used := map[string]bool{}, map[string]bool{}
	var visit func(*yaml.Node)
	visit = func(y *yaml.Node) {
		for _, child := range y.Content {
			visit(child)
		}
		if y.Kind != yaml.MappingNode {
			return
		}
		pairs, unknown := y.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: "unknown"}
		y.Content = append(slices.Clip(pairs), unknown, unknown)
		_, err := topology.Parse("test.yaml", expect.Value(yaml.Marshal(&document))(t))
		if y.Content = pairs; err == nil {
			return // a scheme's options may have any key
		}
		match := listed.FindStringSubmatch(err.Error())
		if match == nil {
			t.Fatalf("the error lists no keys: %v", err)
		}
		for key := range strings.SplitSeq(match[2], ", ") {
			known[match[1]+": "+key] = true
		}
		for pair := range slices.Chunk(pairs, 2) {
			used[match[1]+": "+pair[0].Value] = true
		}
	}
	visit(&document)
	if !known["a tree: group"] {
		t.Fatal("found none of the parser's keys")
	}
	for _, key := range slices.Sorted(maps.Keys(known)) {
		if !used[key] {
			t.Errorf("add the key of %s to everyKey, with a value that is not its default", key)
		}
	}
}

func TestApplyOwnsExactlyWhatATopologyCanExpress(t *testing.T) {
	expressed := map[string]bool{}
	for _, text := range []string{everyKey, withIGP(everyKey)} {
		network := expect.Value(parse(t, text).Network(2))(t) // a failed link gives the leaf "enabled"
		for _, node := range []string{"a", "b", "c"} {
			encoded := expect.Value(yangconv.Encode(network.Config(node)))(t)
			datatree.Diff(nil, encoded, func(at datatree.Path, _, n *datatree.Node) bool {
				if n.Schema().IsLeaf() && !n.Schema().IsKey() {
					expressed[entryKeys.ReplaceAllString(at.String(), "/*")] = true
				}
				return true
			})
		}
	}
	owned := map[string]bool{}
	for container, leaves := range ownedLeaves {
		for _, leaf := range leaves {
			owned["/mrh/"+container+"/"+leaf] = true
		}
	}
	expect.Equal(t, owned, expressed)
}

var entryKeys = regexp.MustCompile(`\[[^]]*]`)
