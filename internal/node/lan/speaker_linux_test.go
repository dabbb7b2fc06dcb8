package lan

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/vishvananda/netlink"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/netdev"
)

func TestALateSpeakerAndItsPeerKeepEachOther(t *testing.T) {
	testenv.Root(t)
	var namespaces netns.Set
	defer namespaces.Close()
	ns := expect.Value(namespaces.New())(t)
	expect.NoError(t, netns.Connect(netns.End{Namespace: ns, Device: "late"}, netns.End{Namespace: ns, Device: "peer"}, 1500))
	var meetings atomic.Int32
	start := func(device string) (s *Speaker) {
		expect.NoError(t, ns.Up(device))
		expect.NoError(t, ns.Device(device, func(link netlink.Link) (err error) {
			s, err = Start(Device{Index: link.Attrs().Index, MAC: netdev.MAC(link.Attrs().HardwareAddr), Up: true}, Options{
				Datapath: new(router), Reach: func(fib.Flow) Reach { return Reach{} },
				Changed: func() {}, MetPeer: func() { meetings.Add(1) }, Logger: hclog.NewNullLogger(),
			})
			return err
		}))
		return s
	}
	late, peer := start("late"), start("peer")
	defer late.Close()
	defer peer.Close()
	expect.Eventually(t, "they have met", func() bool { return meetings.Load() == 2 && late.away.Load() != nil })

	late.mu.Lock() // as a step does that has thousands of flows
	stalled := time.Now()
	expect.Eventually(t, "away hellos come for longer than the hold time", func() bool {
		peer.mu.Lock()
		defer peer.mu.Unlock()
		return peer.election.peers[late.election.self].away.Sub(stalled) > 2*holdTime
	})
	late.mu.Unlock()
	late.step(nil)
	expect.Named(t, "up", late.Status().Peers[0].Up && peer.Status().Peers[0].Up, true)
	expect.Named(t, "meetings", meetings.Load(), 2)
}
