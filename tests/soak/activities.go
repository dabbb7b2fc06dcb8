//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
)

// tv is the group of ring.yaml's tree.
var tv = netip.MustParseAddr("239.1.1.1")

// A stream goes from the host of a to that of b, across the link that flaps.
type stream struct {
	sender   *traffic.Sender
	receiver *traffic.Receiver
}

func (n *network) openStream() (s stream, err error) {
	if s.sender, err = traffic.Dial(n.HostOf("a").Namespace, tv); err != nil {
		return s, err
	}
	if s.receiver, err = traffic.Join(n.HostOf("b").Namespace, lab.HostDevice, tv, netip.Addr{}); err != nil {
		s.sender.Close()
	}
	return s, err
}

func (s stream) send(ctx context.Context, _ int) error { return s.sender.Send(ctx, 40, 0) }

func (s stream) close() {
	s.sender.Close()
	s.receiver.Close()
}

// report fails only if forwarding stopped for far longer than a failed link explains.
func (s stream) report(w io.Writer) error {
	tally := s.receiver.Tally()
	fmt.Fprintf(w, "%d of %d datagrams arrived, %d twice; the longest gap was %s\n", tally.Distinct, s.sender.Sent(), tally.Duplicates, tally.LongestGap.Round(time.Millisecond))
	if tally.Distinct < s.sender.Sent()*3/4 {
		return fmt.Errorf("only %d of %d datagrams arrived", tally.Distinct, s.sender.Sent())
	}
	return nil
}

func (n *network) nodeOfStep(i int) *lab.Node { return &n.Nodes[i%len(n.Nodes)] }

// replaceTree gives a node a tree with a name and a group that were never used, deletes
// the one before, and sends on it. So whatever is kept for a past tree adds up.
func (n *network) replaceTree(ctx context.Context, i int) error {
	const tree = "/mrh/trees/tree[name=soak-%d]"
	schemes := []string{"flexbits", "linkno", "adaptive", "adaptive-simple", "rbs"}
	node, group := n.nodeOfStep(i), netip.AddrFrom4([4]byte{238, byte(i >> 16), byte(i >> 8), byte(i)})
	config := fmt.Appendf(nil, `{"group": %q, "scheme": %q, "egresses": [%q, %q]}`, group, schemes[i%len(schemes)], n.nodeOfStep(i+1).Name, n.nodeOfStep(i+2).Name)
	err := n.clients[node.Name].Set(ctx, gnmiclient.Delete(fmt.Sprintf(tree, i-len(n.Nodes))), gnmiclient.Update(fmt.Sprintf(tree, i)+"/config", config))
	if err != nil {
		return err
	}
	sender, err := traffic.Dial(n.HostOf(node.Name).Namespace, group)
	if err != nil {
		return err
	}
	defer sender.Close()
	return sender.Send(ctx, 5, 0)
}

// subscribe logs in on a new connection, reads everything in one of the modes, and soon
// leaves without ending its subscription.
func (n *network) subscribe(ctx context.Context, i int) error {
	config, err := n.credentials.newClient()
	if err != nil {
		return err
	}
	conn, err := grpc.NewClient("passthrough:///"+tlsAddress, grpc.WithTransportCredentials(credentials.NewTLS(config)),
		grpc.WithContextDialer(func(ctx context.Context, address string) (conn net.Conn, err error) {
			err = n.nodeOfStep(i).Namespace.Do(func() (err error) { conn, err = new(net.Dialer).DialContext(ctx, "tcp", address); return err })
			return conn, err
		}))
	if err != nil {
		return err
	}
	defer conn.Close()
	updates, err := gnmi.NewGNMIClient(conn).Subscribe(metadata.AppendToOutgoingContext(ctx, "username", user, "password", n.credentials.password))
	if err != nil {
		return err
	}
	// Each interval is new, so that no two subscriptions are alike.
	all := &gnmi.Subscription{Mode: gnmi.SubscriptionMode(i % 3), HeartbeatInterval: uint64(time.Minute) + uint64(i)}
	if all.Mode == gnmi.SubscriptionMode_SAMPLE {
		all.SampleInterval = uint64(400*time.Millisecond) + uint64(i)
	}
	list := &gnmi.SubscriptionList{Subscription: []*gnmi.Subscription{all}}
	_ = updates.Send(&gnmi.SubscribeRequest{Request: &gnmi.SubscribeRequest_Subscribe{Subscribe: list}}) // Recv has the error
	for synced := false; !synced; {
		reply, err := updates.Recv()
		if err != nil {
			return err
		}
		synced = reply.GetSyncResponse()
	}
	time.Sleep(700 * time.Millisecond)
	return nil
}

// joinAndLeave adds an egress to the stream's tree, and takes it out again.
func (n *network) joinAndLeave(ctx context.Context, i int) error {
	receiver, err := traffic.Join(n.HostOf([]string{"c", "d"}[i%2]).Namespace, lab.HostDevice, tv, netip.Addr{})
	if err != nil {
		return err
	}
	defer receiver.Close()
	if !receiver.Await(ctx, 1) {
		return fmt.Errorf("no datagram came: %w", ctx.Err())
	}
	return nil
}

// startFlow joins a group of the dynamic range that was never used, and sends to it from the next node until it arrives.
func (n *network) startFlow(ctx context.Context, i int) error {
	group := netip.AddrFrom4([4]byte{237, byte(i >> 16), byte(i >> 8), byte(i)})
	receiver, err := traffic.Join(n.HostOf(n.nodeOfStep(i).Name).Namespace, lab.HostDevice, group, netip.Addr{})
	if err != nil {
		return err
	}
	defer receiver.Close()
	sender, err := traffic.Dial(n.HostOf(n.nodeOfStep(i+1).Name).Namespace, group)
	if err != nil {
		return err
	}
	defer sender.Close()
	for receiver.Tally().Distinct == 0 {
		if err := cmp.Or(ctx.Err(), sender.Send(ctx, 1, 20*time.Millisecond)); err != nil {
			return fmt.Errorf("no datagram came: %w", err)
		}
	}
	return nil
}

// flap fails a link for two seconds: by its carrier, or every other time silently, for BFD to find.
func (n *network) flap(_ context.Context, i int) (err error) {
	if i%2 == 0 {
		err = n.SetLink("a", "b", false)
	} else {
		err = n.SilenceLink("a", "b")
	}
	if err != nil {
		return err
	}
	time.Sleep(2 * time.Second)
	return n.SetLink("a", "b", true)
}

// renew replaces the nodes' certificate, and waits until each serves the new one.
func (n *network) renew(ctx context.Context, _ int) error {
	expiry, err := n.credentials.renewNodeCertificate()
	if err != nil {
		return err
	}
	for _, node := range n.Nodes {
		if err := syscall.Kill(node.PID, syscall.SIGHUP); err != nil {
			return err
		}
		for served := uint64(0); served != uint64(expiry.UnixNano()); {
			time.Sleep(20 * time.Millisecond)
			root, err := n.clients[node.Name].Get(ctx, "/mrh/node/state/certificate-expiry")
			if err != nil {
				return err
			}
			served = root.GetMrh().GetNode().GetState().GetCertificateExpiry()
		}
	}
	return nil
}
