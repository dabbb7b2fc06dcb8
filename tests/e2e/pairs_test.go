//go:build linux

package e2e

import (
	"slices"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

var feedsExample = testenv.Path("examples", "topologies", "feeds.yaml")

// awaitLinksDown waits until the studio has learned of that many failed links.
func awaitLinksDown(t *testing.T, l *harness.Lab, want int) {
	t.Helper()
	expect.Eventually(t, "the ingress knows which links are down", func() bool {
		ends := 0
		for _, n := range l.Get(t, "studio", "/mrh/domain").GetDomain().GetNodes().Node {
			for _, link := range n.GetOrCreateLinks().Link {
				if enabled := link.GetState().Enabled; enabled != nil && !*enabled {
					ends++
				}
			}
		}
		return ends == 2*want
	})
}

func TestEachSingleFailureLeavesOneFeedWithoutLoss(t *testing.T) {
	testenv.Long(t, "it fails each link and transit node in turn")
	harness.EachDatapath(t, func(t *testing.T, datapath forward.Datapath) {
		l := harness.StartLab(t, feedsExample, lab.Options{Datapath: datapath})
		feeds := []*harness.Stream{l.Stream(t, "studio", "239.1.1.1"), l.Stream(t, "studio", "239.1.1.2")}
		failures := map[string][]lab.Link{}
		for _, link := range l.Links {
			failures[link[0].Node+"-"+link[1].Node] = []lab.Link{link}
			for _, end := range link {
				if l.HostOf(end.Node) == nil {
					failures[end.Node] = append(failures[end.Node], link)
				}
			}
		}
		for name, links := range failures {
			egresses := []string{"city1", "city2", "village"}
			if name == "hub" || name == "hub-village" {
				egresses = egresses[:2]
			}
			missing := func(s *harness.Stream, egress string) int { return s.Sent() - s.Receivers[egress].Tally().Distinct }
			var before [2][3]int
			var stops []func() int
			for i, s := range feeds {
				for j, egress := range egresses {
					before[i][j] = missing(s, egress)
				}
				stops = append(stops, harness.SendInBackground(t, s.Sender))
			}
			// The streams run through the failure, the repair and the return, and both recover.
			for _, down := range []int{len(links), 0} {
				for _, link := range links {
					expect.NoError(t, l.SetLink(link[0].Node, link[1].Node, down == 0))
				}
				if name == "hub" && down > 0 {
					down-- // its link to the village fails last, when neither end can tell the studio
				}
				awaitLinksDown(t, l, down)
				for _, s := range feeds {
					s.AwaitMore(t, 10, egresses...)
				}
			}
			for i, s := range feeds {
				s.AwaitMore(t, 10, "village")
				stops[i]()
			}
			for j, egress := range egresses {
				expect.Eventually(t, "one feed is whole at "+egress+" after the failure of "+name, func() bool {
					return missing(feeds[0], egress) <= before[0][j] || missing(feeds[1], egress) <= before[1][j]
				})
			}
		}
		for _, s := range feeds {
			for egress, r := range s.Receivers {
				expect.Named(t, "duplicates at "+egress, r.Tally().Duplicates, 0)
			}
		}
	})
}

func TestAPairSaysWhatItShares(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	expect.Contains(t, harness.Run(t, "trace", feedsExample, "--tree", "feed-a").OK(t), "disjoint from feed-b", "shared nodes: hub\n", "shared links: hub/5\n")
	expect.Contains(t, harness.Run(t, "trace", feedsExample, "--tree", "feed-b", "--json").OK(t),
		`"pair":{"partner":"feed-a","shared":{"nodes":["hub"],"links":["hub/5"]}}`)
	fails(t, harness.Run(t, "trace", feedsExample, "--tree", "feed-a", "--scheme", "flexbits"), 1, "flexbits follows shortest paths")

	l := harness.StartLab(t, feedsExample, lab.Options{})
	shared := func(tree string) []string {
		state := l.Get(t, "studio", "/mrh/trees").GetTrees().GetTree(tree).GetState()
		return slices.Concat(state.SharedNodes, state.SharedLinks)
	}
	expect.Equal(t, shared("feed-a"), []string{"hub", "hub/5"})
	expect.Equal(t, shared("feed-b"), []string{"hub", "hub/5"})
	for _, tree := range []string{"feed-a", "feed-b"} {
		expect.Contains(t, harness.Run(t, "ping", "--lab", l.Name, "--tree", tree).OK(t), "village")
	}

	// One tree's state follows the egresses of the other.
	l.Set(t, "studio", gnmiclient.Replace("/mrh/trees/tree[name=feed-b]/config/egresses", []byte(`["city1"]`)))
	expect.Equal(t, len(shared("feed-a")), 0)

	studio := l.Clients["studio"]
	expect.Error(t, studio.Set(t.Context(), gnmiclient.Delete("/mrh/trees/tree[name=feed-a]")), "feed-b", "no such tree")
	expect.Error(t, studio.Set(t.Context(), harness.Update("/mrh/trees/tree[name=feed-a]/config/scheme", `"flexbits"`)), "follows shortest paths")
}

func TestDemoCut(t *testing.T) {
	testenv.Long(t, "it starts many nodes")
	testenv.Root(t)
	for user, scheme := range map[uint32]string{0: "linkno", nobody: "flexbits"} {
		s := newShell(t, user)
		expect.Contains(t, s.run(t, "demo", "--cut", "--scheme", scheme).OK(t), "The new tree", "LONGEST GAP", "Madrid-host", "no datagram twice")
		s.checkClean(t)
	}
}
