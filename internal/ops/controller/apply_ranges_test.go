package controller

import (
	"context"
	"slices"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

// withoutFlows is a node of a release that has no prefixes.
type withoutFlows struct{ *fakeNode }

func (n withoutFlows) GetConfig(ctx context.Context, paths ...string) (*datatree.Node, error) {
	if slices.Contains(paths, "/mrh/flows") {
		return nil, status.Error(codes.Unimplemented, `"flows" is not in the model`)
	}
	return n.fakeNode.GetConfig(ctx, paths...)
}

func TestApplyNamesTheReleaseThatTakesNoPrefix(t *testing.T) {
	f := newFakeNetwork(t, "{nodes: [a, b], links: [{a: a, b: b}], trees: [{name: any, ingress: all, group: 239.0.0.0/8, dynamic: true}]}")
	f.nodes["b"].older = true
	nodes := map[string]Client{"a": f.nodes["a"], "b": withoutFlows{f.nodes["b"]}}
	for _, dryRun := range []bool{true, false} {
		_, err := Apply(t.Context(), f.topology, nodes, dryRun)
		expect.Error(t, err, `node "b": tree "any": the node's release takes no prefix`)
	}
	expect.Equal(t, f.takeSets(), 0)
}
