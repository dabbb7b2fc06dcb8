// Command ygot creates or changes a multicast tree on a node, with the generated
// ygot structs and a plain gNMI client:
//
//	go run ./examples/ygot unix:///run/mrh-nos/gnmi.sock radio 239.1.1.2 cologne frankfurt
package main

import (
	"context"
	"log"
	"os"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"
	"github.com/openconfig/ygot/ytypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/mrh-nos/mrh-nos/gen/model"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) < 4 {
		log.Fatal("usage: ygot unix:///SOCKET TREE GROUP [EGRESS...]")
	}
	if err := setTree(os.Args[1], os.Args[2], os.Args[3], os.Args[4:]); err != nil {
		log.Fatal(err)
	}
}

func setTree(socket, name, group string, egresses []string) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	conn, err := grpc.NewClient(socket, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	defer conn.Close()
	client := gnmi.NewGNMIClient(conn)

	running, err := getConfig(ctx, client)
	if err != nil {
		return err
	}
	copied, err := ygot.DeepCopy(running)
	if err != nil {
		return err
	}
	wanted := copied.(*model.Root)
	tree := wanted.GetOrCreateMrh().GetOrCreateTrees().GetOrCreateTree(name).GetOrCreateConfig()
	tree.Name, tree.Group, tree.Egresses = &name, &group, append([]string(nil), egresses...)

	// This checks the values. Only the node can tell whether it knows each egress.
	if err := wanted.Validate(); err != nil {
		return err
	}
	changes, err := ygot.Diff(running, wanted)
	if err != nil {
		return err
	}
	_, err = client.Set(ctx, &gnmi.SetRequest{Delete: changes.GetDelete(), Update: changes.GetUpdate()})
	return err
}

func getConfig(ctx context.Context, client gnmi.GNMIClient) (*model.Root, error) {
	reply, err := client.Get(ctx, &gnmi.GetRequest{Path: []*gnmi.Path{{}}, Type: gnmi.GetRequest_CONFIG, Encoding: gnmi.Encoding_JSON_IETF})
	if err != nil {
		return nil, err
	}
	root := &model.Root{}
	document := reply.GetNotification()[0].GetUpdate()[0].GetVal().GetJsonIetfVal()
	// A node of a later release may have leaves that these structs lack.
	return root, model.Unmarshal(document, root, &ytypes.IgnoreExtraFields{})
}
