package main

import (
	"encoding/hex"
	"slices"
	"testing"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
	"github.com/mrh-nos/mrh-nos/plugins/sdk/sdktest"
)

func TestConformance(t *testing.T) {
	sdktest.Test(t, scheme{})
}

var settings = sdk.Settings{RoutingType: 250, HeaderBudget: sdk.MaxHeaderLen, Options: map[string]string{"bitstring-length": "64"}}

// The suite checks delivery, but cannot know what the bytes should be.
func TestBytes(t *testing.T) {
	hop := &sdk.Node{Index: 9}
	for _, index := range []sdk.NodeIndex{1, 64, 66} {
		hop.Branches = append(hop.Branches, sdk.Branch{To: &sdk.Node{Index: index, Egress: true}})
	}
	e, err := scheme{}.NewEncoder(settings)
	if err != nil {
		t.Fatal(err)
	}
	copies, err := e.Encode(&sdk.Node{Branches: []sdk.Branch{{To: hop}}})
	var got []string
	for _, c := range copies {
		got = append(got, hex.EncodeToString(c.Header))
	}
	want := []string{"2901fa00000000008000000000000001", "2901fa00000000010000000000000002"}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}
}

func FuzzHeader(f *testing.F) {
	forwarder, err := scheme{}.NewForwarder(settings, sdk.Tables{Self: 1, NIFT: []sdk.NextHop{{Index: 2, Egresses: sdk.Mask{0x7f}}}})
	if err != nil {
		f.Fatal(err)
	}
	f.Add([]byte{41, 1, 250, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 7})
	f.Fuzz(func(t *testing.T, header []byte) {
		_, fault := scheme{}.Decode(header, sdk.View{})
		if d, err := forwarder.Forward(header); len(d.Copies) > 1 || fault != nil && err == nil {
			t.Errorf("the decoder says %v, and the forwarder %+v, %v", fault, d, err)
		}
	})
}
