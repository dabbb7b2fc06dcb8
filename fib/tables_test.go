package fib

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

func address(n int) netip.Addr { return netip.MustParseAddr(fmt.Sprintf("2001:db8::%d", n)) }

// spec has parallel links to node 2, a bare client 3, and node 9 beyond any link.
func spec() Spec {
	return Spec{
		Self: 1,
		Links: []Link{
			{Number: 5, NeighborAddress: address(2), NeighborIndex: 2},
			{Number: 2, NeighborAddress: address(2), NeighborIndex: 2},
			{Number: 3, Type: sdk.LinkEgress, Interface: "eth3", NeighborIndex: 3, Encapsulation: EncapBare},
			{Number: 6, Type: sdk.LinkLocal},
			{Number: 30, Type: sdk.LinkSplit},
		},
		NIFT: []NIFTEntry{
			{Index: 10, NextHopAddress: address(2), NextHopIndex: 2},
			{Index: 1},
			{Index: 2, NextHopAddress: address(2), NextHopIndex: 2},
			{Index: 3, NextHopAddress: address(3), NextHopIndex: 3},
			{Index: 4, NextHopAddress: address(9), NextHopIndex: 9},
		},
	}
}

func tables(t *testing.T) *Tables {
	t.Helper()
	tables, err := NewTables(spec())
	if err != nil {
		t.Fatal(err)
	}
	return tables
}

func TestWhatASchemeSees(t *testing.T) {
	want := sdk.Tables{Self: 1, NIFT: []sdk.NextHop{
		{Index: 2, Egresses: sdk.Mask{0x40, 0x40}}, {Index: 3, Egresses: sdk.Mask{0x20}}, {Index: 9, Egresses: sdk.Mask{0x10}},
	}}
	if diff := cmp.Diff(want, tables(t).ForScheme(sdk.Info{NeedsNIFT: true})); diff != "" {
		t.Error(diff)
	}
	want = sdk.Tables{Self: 1, MaxLink: 6, Links: []sdk.Link{
		{Number: 2, Neighbor: 2}, {Number: 3, Type: sdk.LinkEgress, Neighbor: 3, Client: true}, {Number: 5, Neighbor: 2},
		{Number: 6, Type: sdk.LinkLocal}, {Number: 30, Type: sdk.LinkSplit},
	}}
	if diff := cmp.Diff(want, tables(t).ForScheme(sdk.Info{NeedsLinks: true})); diff != "" {
		t.Error(diff)
	}
}

func TestBadSpecs(t *testing.T) {
	for want, change := range map[string]func(*Spec){
		"link 5: listed twice":                     func(s *Spec) { s.Links[1].Number = 5 },
		"link 1024: link numbers run":              func(s *Spec) { s.Links[0].Number = 1024 },
		"link 6: above the max-link-number of 5":   func(s *Spec) { s.MaxLink = 5 },
		"link 5: only a link of type egress":       func(s *Spec) { s.Links[0].Encapsulation = EncapUnicast },
		"link 6: a local or split link has no":     func(s *Spec) { s.Links[3].Interface = "eth0" },
		"link 3: a bare link needs an interface":   func(s *Spec) { s.Links[2].Interface = "" },
		"link 5: a link-local neighbor-address":    func(s *Spec) { s.Links[0].NeighborAddress = netip.MustParseAddr("fe80::2") },
		"entry 2: listed twice":                    func(s *Spec) { s.NIFT[0].Index = 2 },
		"entry 1: the node's own entry":            func(s *Spec) { s.NIFT[1].NextHopIndex = 2 },
		"entry 4: the next hop is this node":       func(s *Spec) { s.NIFT[4].NextHopIndex = 1 },
		"entry 10: entry 2 reaches next hop 2 by":  func(s *Spec) { s.NIFT[0].Link, s.NIFT[2].Link = 5, 2 },
		"entry 4: link 2 does not lead to":         func(s *Spec) { s.NIFT[4].Link = 2 },
		"entry 4: no link leads to the link-local": func(s *Spec) { s.NIFT[4].NextHopAddress = netip.MustParseAddr("fe80::9") },
	} {
		s := spec()
		change(&s)
		if _, err := NewTables(s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestCheckDecision(t *testing.T) {
	const routingType = 8
	h := sdk.NewHeader(routingType, 8)
	got, err := tables(t).CheckDecision(sdk.Decision{Copies: []sdk.Copy{
		{NextHop: 2, Header: h}, {Link: 5, Header: h, OwnSource: true}, {NextHop: 3, Header: h}, {NextHop: 9, Header: h},
	}}, routingType)
	want := []Copy{{Port: 2, Header: h}, {Port: 5, Header: h, OwnSource: true}, {Port: 3, OwnSource: true}, {Port: 1024, Header: h}}
	if diff := cmp.Diff(want, got.Copies); err != nil || diff != "" {
		t.Error(err, diff)
	}

	for want, copies := range map[string][]sdk.Copy{
		"neither a copy":       nil,
		"either a link or":     {{Link: 2, NextHop: 2, Header: h}},
		"link 4 is not":        {{Link: 4, Header: h}},
		"link 6 is not":        {{Link: 6, Header: h}},
		"link 1024 is not":     {{Link: 1024, Header: h}},
		"node 4 is no next":    {{NextHop: 4, Header: h}},
		"two copies":           {{Link: 2, Header: h}, {NextHop: 2, Header: h}},
		"at least 8 bytes":     {{Link: 2}},
		"its Hdr Ext Len says": {{Link: 2, Header: slices.Repeat(h, 2)}},
		"routing type 9":       {{Link: 2, Header: sdk.NewHeader(9, 8)}},
	} {
		if _, err := tables(t).CheckDecision(sdk.Decision{Copies: copies}, routingType); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTheMostSpecificFlowMatches(t *testing.T) {
	group := netip.MustParseAddr("ff3e::1")
	table := FlowTable[string]{{Group: group}: "any", {Source: address(1), Group: group}: "specific"}
	for flow, want := range map[Flow]string{{address(1), group}: "specific", {address(2), group}: "any", {address(1), group.Next()}: ""} {
		if got, ok := table.Match(flow); got != want || ok != (want != "") {
			t.Errorf("%s matches %q, want %q", flow, got, want)
		}
	}
}

func TestRoutedNextHopsKeepTheirPorts(t *testing.T) {
	s := spec()
	s.NIFT[2] = NIFTEntry{Index: 2, NextHopAddress: address(8), NextHopIndex: 8} // it sorts before next hop 9
	s.Previous = tables(t)
	second, err := NewTables(s)
	if err != nil {
		t.Fatal(err)
	}
	s.NIFT[4].NextHopAddress, s.NIFT[4].NextHopIndex, s.Previous = address(7), 7, second
	third, err := NewTables(s)
	if err != nil {
		t.Fatal(err)
	}
	got := []sdk.NodeIndex{second.Link(1024).NeighborIndex, second.Link(1025).NeighborIndex, third.Link(1024).NeighborIndex, third.Link(1025).NeighborIndex, third.Link(1026).NeighborIndex}
	if diff := cmp.Diff([]sdk.NodeIndex{9, 8, 0, 8, 7}, got); diff != "" {
		t.Error(diff)
	}
}

func TestNeighborsMayShareALinkLocalAddress(t *testing.T) {
	shared := netip.MustParseAddr("fe80::2")
	tables, err := NewTables(Spec{
		Self:  1,
		Links: []Link{{Number: 1, Interface: "a", NeighborAddress: shared, NeighborIndex: 2}, {Number: 2, Interface: "b", NeighborAddress: shared, NeighborIndex: 3}},
		NIFT:  []NIFTEntry{{Index: 3, NextHopAddress: shared, NextHopIndex: 3}},
	})
	if err != nil || tables.NIFT()[0].Link != 2 {
		t.Errorf("got %v, %v, want link 2", tables, err)
	}
}
