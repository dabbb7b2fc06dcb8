package main

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/openconfig/ygot/ygot"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

// noDatapath stands behind the node's real gNMI server, so that the test needs no root.
type noDatapath struct{}

func (noDatapath) Start(context.Context, *datatree.Node) (func(), error) { return func() {}, nil }

func (d noDatapath) Prepare(_ context.Context, root *datatree.Node) (gnmiserver.Change, error) {
	_, err := new(yangconv.Decoder).Decode(root)
	return d, err
}
func (noDatapath) State(context.Context, datatree.Selection) (ygot.GoStruct, error) { return nil, nil }
func (noDatapath) Commit() error                                                    { return nil }
func (noDatapath) Abort()                                                           {}
func (noDatapath) RecordsChanged()                                                  {}

func TestSetTree(t *testing.T) {
	socket := "unix://" + filepath.Join(t.TempDir(), "s")
	listeners := expect.Value(gnmiserver.Listen([]string{socket}, auth.Options{}))(t)
	server := gnmiserver.New(gnmiserver.Options{Schema: yangconv.Schema(), Backend: noDatapath{}})
	expect.NoError(t, server.Load(t.Context(), expect.Value(yangconv.ReadFile("../node.yaml"))(t)))
	served := make(chan error)
	go func() { served <- server.Serve(t.Context(), listeners) }()
	t.Cleanup(func() { expect.NoError(t, <-served) })
	trees := func() string { return server.Config().Child("mrh", "trees", "tree").String() }

	expect.NoError(t, setTree(socket, "radio", "239.1.1.2", []string{"pe2"}))
	expect.NoError(t, setTree(socket, "tv", "239.1.1.3", []string{}))
	const want = `[{"name":"radio","config":{"name":"radio","group":"239.1.1.2","egresses":["pe2"]}},` +
		`{"name":"tv","config":{"name":"tv","group":"239.1.1.3"}}]`
	expect.Equal(t, trees(), want)

	err := setTree(socket, "tv", "239.1.1.3", []string{strings.Repeat("x", 300)})
	if _, fromNode := status.FromError(err); fromNode || !strings.Contains(err.Error(), "length") {
		t.Errorf("got %v, want Validate to refuse the long name before the Set", err)
	}
	expect.Contains(t, fmt.Sprint(setTree(socket, "tv", "239.1.1.3", []string{"rome"})), `"rome" is not in /mrh/domain`)
	expect.Equal(t, trees(), want)
}
