package flows

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/gen/flowv1"
	"github.com/mrh-nos/mrh-nos/internal/mrh/packet"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A Service lets a controller follow a Table.
type Service struct {
	flowv1.UnimplementedFlowsServer
	Table *Table
}

// Follow implements flowv1.FlowsServer.
func (s Service) Follow(stream flowv1.Flows_FollowServer) error {
	follower := s.Table.Follow()
	defer follower.Close()
	ctx, stop := context.WithCancelCause(stream.Context())
	defer stop(nil)
	go func() { stop(receiveAnswers(stream, follower)) }() // returning ends its Recv
	for {
		ended, started, err := follower.Next(ctx)
		if errors.Is(err, ErrReplaced) {
			return status.Error(codes.Aborted, err.Error())
		} else if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		news := new(flowv1.FollowResponse)
		for _, flow := range ended {
			news.Ended = append(news.Ended, message(flow, nil))
		}
		for flow, joined := range started {
			news.Started = append(news.Started, message(flow, joined))
		}
		if err := stream.Send(news); err != nil {
			return err
		}
	}
}

func receiveAnswers(stream flowv1.Flows_FollowServer, follower *Follower) error {
	for {
		request, err := stream.Recv()
		if err != nil {
			return err
		}
		joined := map[fib.Flow][]string{}
		for _, answer := range request.GetAnswers() {
			flow, err := Parse(answer.GetSource(), answer.GetGroup())
			if err == nil && len(answer.GetJoined()) > int(sdk.MaxNodeIndex) {
				err = fmt.Errorf("%s: more than %d nodes", flow, sdk.MaxNodeIndex)
			}
			if err != nil {
				return status.Error(codes.InvalidArgument, err.Error())
			}
			joined[flow] = answer.GetJoined()
		}
		follower.Answer(joined)
	}
}

func message(flow fib.Flow, joined []string) *flowv1.Flow {
	return &flowv1.Flow{Source: fib.FormatPrefix(flow.Range().Source), Group: flow.Group.String(), Joined: joined}
}

// Parse reads a flow that could be forwarded. The source may be empty.
func Parse(source, group string) (flow fib.Flow, err error) {
	if flow.Group, err = netip.ParseAddr(group); err != nil || flow.Group.Zone() != "" || !packet.RoutableGroup(flow.Group) {
		return flow, fmt.Errorf("%.60q is not a multicast group that may leave its link", group)
	}
	if source == "" {
		return flow, nil
	}
	flow.Source, err = netip.ParseAddr(source)
	if err != nil || flow.Source.Zone() != "" || flow.Source.Is4() != flow.Group.Is4() || !packet.RoutableSource(flow.Source) {
		return flow, fmt.Errorf("%.60q is not a source of the group's family that may leave its link", source)
	}
	return flow, nil
}
