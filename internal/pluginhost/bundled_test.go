package pluginhost

import (
	"os"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/config"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

func TestMain(m *testing.M) {
	ServeIfChild()
	os.Exit(m.Run())
}

func TestBundledPluginDelivers(t *testing.T) {
	h, err := New(Config{})
	if err != nil {
		t.Fatal(err)
	}
	defer h.Close()
	s, err := h.Open(t.Context(), config.Scheme{Name: "flexbits"})
	if err != nil {
		t.Fatal(err)
	}
	tree := &sdk.Node{Index: 1, Branches: []sdk.Branch{{To: &sdk.Node{Index: 2, Branches: []sdk.Branch{{To: &sdk.Node{Index: 3, Egress: true}}}}}}}
	enc, err := s.Encode(t.Context(), []*sdk.Node{tree})
	if err != nil || enc[0].Err != nil {
		t.Fatal(enc, err)
	}
	f, err := s.Load(t.Context(), sdk.Tables{Self: 3})
	if err != nil {
		t.Fatal(err)
	}
	answers, err := f.Forward(t.Context(), [][]byte{enc[0].Copies[0].Header, {1}})
	if err != nil || !answers[0].Decision.Deliver || answers[1].Err == nil {
		t.Fatal(answers, err)
	}
}
