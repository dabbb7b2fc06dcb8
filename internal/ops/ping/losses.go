package ping

import (
	"context"
	"fmt"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// A LosingLink has lately lost some of the packets that one node sent to another.
type LosingLink struct {
	From string `json:"from"`
	To   string `json:"to"`
	// Link is its number at To, which counts the loss.
	Link uint16 `json:"link"`
	PPM  uint32 `json:"loss-ppm"`
}

func (l LosingLink) String() string {
	return fmt.Sprintf("link %d of %s loses %s of the packets from %s", l.Link, l.To, terminal.Percent(l.PPM), l.From)
}

// readLosses returns the losing links that the ingress has heard of. A few probes would rarely find them.
func readLosses(ctx context.Context, ingress *gnmiclient.Client, domain []*config.DomainNode) (losses []LosingLink, err error) {
	root, err := ingress.Get(ctx, "/mrh/learned/nodes/node/links/link/state/loss-ppm")
	if status.Code(err) == codes.Unimplemented { // an earlier release
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	for _, n := range domain {
		record := root.GetMrh().GetLearned().GetNodes().GetNode(n.Address.String())
		for _, l := range n.Links {
			if ppm := record.GetLinks().GetLink(uint16(l.Number)).GetState().GetLossPpm(); ppm > 0 {
				losses = append(losses, LosingLink{l.Neighbor, n.Name, uint16(l.Number), ppm})
			}
		}
	}
	return losses, nil
}

// lossesOn returns those that lie on a path, in its order.
func lossesOn(path []string, losses []LosingLink) (found []LosingLink) {
	for i := 1; i < len(path); i++ {
		for _, l := range losses {
			if l.From == path[i-1] && l.To == path[i] {
				found = append(found, l)
			}
		}
	}
	return found
}
