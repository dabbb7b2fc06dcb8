//go:build linux

package cabled_test

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/lab/traffic"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// Three dual-homed sites and two transit nodes. Two cuts can split the domain.
const seededLinks = "a1-f1 b1-f1 c1-f1 a2-f2 b2-f2 c2-f2 f1-f2 a1-b2 b1-c2"

// The first two have a tree each, and the others are in dynamic ranges.
var seededGroups = []string{"239.1.1.1", "ff1e::1", "239.2.2.2", "ff1e:2::2"}

// A seededRun is a mesh, and a model of what has been done to it.
type seededRun struct {
	*mesh
	random *rand.Rand
	// cut has the cables that carry nothing, each by one end, "machine:device". mends undoes a cut or a crash.
	cut, dead map[string]bool
	mends     []func() string
	joined    map[delivery]*traffic.Receiver // with no sender's site
}

// MRH_SEED and MRH_STEPS choose another run, or a longer one.
func TestEveryReachableListenerGetsEachDatagramOnce(t *testing.T) {
	t.Parallel()
	setting := func(name, otherwise string) uint64 {
		return expect.Value(strconv.ParseUint(cmp.Or(os.Getenv(name), otherwise), 10, 64))(t)
	}
	seed, steps := setting("MRH_SEED", "1"), setting("MRH_STEPS", "10")
	r := &seededRun{
		mesh: newMesh(t, seededLinks), random: rand.New(rand.NewPCG(seed, 0)),
		cut: map[string]bool{}, dead: map[string]bool{}, joined: map[delivery]*traffic.Receiver{},
	}
	for _, router := range r.routers {
		datapath := draw(r, []forward.Datapath{forward.Kernel, forward.Kernel, forward.Socket})
		r.nodes[router] = r.Machine(router).StartNode(datapath)
	}
	t.Log("seed", seed, r.reapply(t))
	for _, router := range r.routers {
		// A router that is silently cut from its LAN misses joins and leaves, and only queries correct that.
		if !isTransit(router) {
			r.nodes[router].Set(t, harness.Update("/mrh/interfaces/interface[name=lan]/membership/config",
				`{"query-interval": 5, "query-response-interval": 1000, "last-member-query-interval": 200}`))
		}
	}
	for range 12 {
		r.joinOrLeave(t)
	}
	sent := startRounds(t, r.mesh, seededGroups)
	r.verify(t, sent, "the start")
	for i := range steps {
		r.verify(t, sent, fmt.Sprintf("step %d, %s", i+1, r.step(t)))
	}
}

func draw[T any](r *seededRun, from []T) T { return from[r.random.IntN(len(from))] }

func (r *seededRun) step(t *testing.T) string {
	router, link := draw(r, r.routers), draw(r, r.links)
	switch kind := r.random.IntN(10); {
	case r.random.IntN(8) < len(r.mends):
		i := r.random.IntN(len(r.mends))
		mend := r.mends[i]
		r.mends = slices.Delete(r.mends, i, i+1)
		return mend()
	case kind < 3 && r.works(link):
		return r.cutCable(t, link[0]+":"+link[1], link[1]+":"+link[0])
	case kind == 3 && !isTransit(router) && !r.cut[switchPort(router)]:
		return r.cutCable(t, switchPort(router), router+":lan")
	case kind == 4 && !r.dead[router]:
		r.nodes[router].Kill()
		r.dead[router] = true
		r.mends = append(r.mends, func() string {
			r.nodes[router].Start(t)
			delete(r.dead, router)
			return router + " returns"
		})
		return router + " crashes"
	case kind == 5 && !r.dead[router]:
		draw(r, []func(){r.nodes[router].Kill, r.nodes[router].Stop})()
		r.nodes[router].Start(t)
		return router + " restarts"
	case kind == 6 && len(r.dead) == 0:
		return r.reapply(t)
	case kind > 6:
		return r.joinOrLeave(t)
	}
	return r.step(t)
}

func (r *seededRun) cutCable(t *testing.T, end, otherEnd string) string {
	near, far, silent := r.End(end), r.End(otherEnd), r.random.IntN(2) == 0
	set := func(cut bool) {
		switch r.cut[end] = cut; {
		case silent:
			expect.NoError(t, cmp.Or(near.SetSilent(cut), far.SetSilent(cut)))
		case cut:
			expect.NoError(t, near.Namespace.Down(near.Device))
		default:
			expect.NoError(t, near.Namespace.Up(near.Device))
		}
	}
	set(true)
	r.mends = append(r.mends, func() string { set(false); return end + " returns" })
	return fmt.Sprintf("%s is cut (silently: %t)", end, silent)
}

func (r *seededRun) joinOrLeave(t *testing.T) string {
	d := delivery{to: draw(r, r.sites), group: draw(r, seededGroups)}
	if receiver := r.joined[d]; receiver != nil {
		receiver.Close()
		delete(r.joined, d)
		return d.to + " leaves " + d.group
	}
	r.joined[d] = harness.Join(t, r.End(d.to+"-listener:eth0"), d.group, netip.Addr{})
	return d.to + " joins " + d.group
}

// reapply draws a link's cost, the explicit schemes, and the means of repair.
func (r *seededRun) reapply(t *testing.T) string {
	link, explicit := draw(r, r.links), slices.DeleteFunc(bundledSchemes(), func(s string) bool { return s == "flexbits" })
	r.costs[link] = 1 + r.random.IntN(4)
	repair := draw(r, []string{"", "fast-reroute: true"}) + "\n" + draw(r, []string{"", "bfd: {interval: 200, multiplier: 4}"})
	one, other := draw(r, explicit), draw(r, explicit)
	r.apply(t, fmt.Sprintf(`%s
trees:
- {name: tv, ingress: all, group: 239.1.1.1, scheme: flexbits, dynamic: true}
- {name: radio, ingress: all, group: 'ff1e::1', scheme: %s, dynamic: true}
- {name: v4, ingress: all, group: 239.2.0.0/16, scheme: %s, dynamic: true}
- {name: v6, ingress: all, group: 'ff1e:2::/32', scheme: flexbits, dynamic: true}`, repair, one, other))
	return fmt.Sprintf("apply with cost %d for %v, %s, %s, %q", r.costs[link], link, one, other, repair)
}

func (r *seededRun) works(link [2]string) bool {
	return !r.dead[link[0]] && !r.dead[link[1]] && !r.cut[link[0]+":"+link[1]] && !r.cut[link[1]+":"+link[0]]
}

func (r *seededRun) serves(router, site string) bool {
	return router[:1] == site && !r.dead[router] && !r.cut[switchPort(router)]
}

// copies returns how many of each datagram a LAN must carry.
func (r *seededRun) copies(d delivery) int {
	reached := map[string]bool{}
	for range r.routers {
		for _, l := range r.links {
			if r.works(l) && (reached[l[0]] || reached[l[1]] || r.serves(l[0], d.from) || r.serves(l[1], d.from)) {
				reached[l[0]], reached[l[1]] = true, true
			}
		}
	}
	reachable := slices.ContainsFunc(r.routers, func(router string) bool { return reached[router] && r.serves(router, d.to) })
	if d.from == d.to || reachable && r.joined[delivery{to: d.to, group: d.group}] != nil {
		return 1
	}
	return 0
}

// wrongLinks describes the links whose status differs from the model's.
func (r *seededRun) wrongLinks(t *testing.T) (faults []string) {
	for _, router := range r.routers {
		if r.dead[router] {
			continue
		}
		for _, l := range r.nodes[router].Get(t, "/mrh/links").GetLinks().Link {
			far, s := l.GetConfig().GetInterface(), l.GetState()
			if far != "" && (s.OperStatus == gen.Mrh_OperStatus_up) != r.works([2]string{router, far}) {
				faults = append(faults, fmt.Sprintf("the link from %s to %s is %s: %s", router, far, s.OperStatus, s.GetReason()))
			}
		}
	}
	return faults
}

// verify waits until the network has been right for longer than an election takes, and then it must stay right.
func (r *seededRun) verify(t *testing.T, sent *rounds, after string) {
	const roundsToSettle, roundsToHold = 30, 15
	began, settled := time.Now(), time.Now()
	for {
		faults := r.wrongLinks(t)
		if len(faults) > 0 {
			time.Sleep(100 * time.Millisecond)
		} else if faults = sent.check(t, roundsToSettle, r.copies); len(faults) == 0 {
			break
		}
		if settled = time.Now(); time.Since(began) > expect.Timeout/2 {
			r.fail(t, "not settled after "+after, faults)
		}
	}
	if faults := sent.check(t, roundsToHold, r.copies); len(faults) > 0 {
		r.fail(t, "settled, and then wrong, after "+after, faults)
	}
	t.Logf("%s: settled within %.1f s", after, settled.Sub(began).Seconds())
}

func (r *seededRun) fail(t *testing.T, what string, faults []string) {
	maps.DeleteFunc(r.cut, func(_ string, cut bool) bool { return !cut })
	t.Errorf("%s, with %v cut and %v dead:\n%s", what, slices.Sorted(maps.Keys(r.cut)), slices.Sorted(maps.Keys(r.dead)), strings.Join(faults, "\n"))
	for _, router := range r.routers {
		if r.dead[router] {
			continue
		}
		t.Logf("%s hears %v, and has dropped %v", router, r.heard(t, router), r.nodes[router].Drops(t))
		for _, topic := range []string{"trees", "flows", "roles"} {
			t.Log("\n" + harness.Run(t, "show", topic, "--target", r.nodes[router].Target).Stdout)
		}
	}
	t.FailNow()
}
