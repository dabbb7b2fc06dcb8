package server_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"google.golang.org/grpc/codes"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

// The tests of package gnmiclient are here, with the server that they need.

func TestClientSetAndGet(t *testing.T) {
	s := start(t)
	expect.NoError(t, s.client.WaitReady(t.Context()))
	const name = "a]/b[c=\\d\n"
	tree := yangconv.Path("trees", "tree", name).String()
	expect.NoError(t, s.client.Set(t.Context(),
		gnmiclient.Update(tree+"/config/egresses", []byte(`["B"]`)),
		gnmiclient.Replace(tree, []byte(`{"config":{"group":"232.0.0.9"}}`)),
		gnmiclient.Delete("/mrh/trees")))

	mrh := expect.Value(s.client.Get(t.Context(), tree, "/mrh/nift", "/mrh/schemes", "/mrh/links/link/state/oper-status"))(t).GetMrh()
	expect.Equal(t, len(mrh.GetTrees().Tree), 1)
	expect.Equal(t, mrh.GetTrees().GetTree(name).GetState().GetEgresses(), []string{"B"})
	expect.Equal(t, mrh.GetLinks().GetLink(10).GetState().GetOperStatus(), gen.Mrh_OperStatus_up)
	expect.Equal(t, mrh.GetSchemes().GetScheme("flexbits").Config == nil, true)
	expect.Equal(t, expect.Value(s.client.GetConfig(t.Context(), "/"))(t).String(), s.server.Config().String())
}

func TestClientErrorsAreOneLine(t *testing.T) {
	err := start(t).client.Set(t.Context(), gnmiclient.Update(tv+"/config/group", []byte(`"10.0.0.1"`)))
	refused(t, err, codes.InvalidArgument)
	expect.Equal(t, fmt.Sprint(err), tv+`/config/group: "10.0.0.1" is not a multicast address or prefix`)

	nowhere := "unix://" + socketPath(t) + "#?%"
	_, err = dial(t, nowhere, gnmiclient.Options{}).Get(t.Context(), "/")
	expect.Equal(t, fmt.Sprint(err), "cannot connect to "+nowhere+": no such file or directory")

	_, err = gnmiclient.Dial("router", gnmiclient.Options{})
	expect.Equal(t, fmt.Sprint(err), `the target "router" is neither host:port nor unix:///path`)
}

func TestClientWatch(t *testing.T) {
	s := start(t)
	ctx, cancel := context.WithTimeout(t.Context(), expect.Timeout)
	defer cancel()
	steps := []func(){func() { s.delete(link2) }, func() { s.setLink(true) }, cancel}
	var seen []string
	err := s.client.Watch(ctx, []string{"/mrh/links/link/state/oper-status"}, func(root *gen.Root) {
		links := root.GetMrh().GetLinks()
		seen = append(seen, fmt.Sprint(len(links.Link), " ", links.GetLink(10).GetState().GetOperStatus()))
		steps[len(seen)-1]()
	})
	expect.Equal(t, errors.Is(err, context.Canceled), true)
	expect.Equal(t, seen, []string{"2 up", "1 up", "1 down"})
}
