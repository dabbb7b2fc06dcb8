package membership

import (
	"flag"
	"os"
	"testing"

	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

func TestMain(m *testing.M) {
	if os.Getenv("RAPID_SEED") == "" {
		_ = flag.Set("rapid.seed", "1") // the command line still overrides it
	}
	goleak.VerifyTestMain(m)
}

// A set has bit n for source n+1.
type set uint8

const modelSources = 4

func (s set) numbers() []int {
	var numbers []int
	for n := range modelSources {
		if s>>n&1 != 0 {
			numbers = append(numbers, n+1)
		}
	}
	return numbers
}

// A model is one group as the tables of RFC 3376, 6.4 define it, with timers that count seconds down.
type model struct {
	exclude       bool
	x, y          set // in include mode x is the tables' A
	timer         [modelSources + 1]int
	group, v1, v2 int
	joinAny       bool
	static        set
}

const modelMembership, modelLeave = 24, 2

func (m *model) setTimers(s set, value int) {
	for _, n := range s.numbers() {
		m.timer[n] = value
	}
}

func (m *model) ask(s set) {
	for _, n := range s.numbers() {
		m.timer[n] = min(m.timer[n], modelLeave)
	}
}

func (m *model) receiveRecord(kind recordKind, host hostVersion, b set) {
	if kind == isExclude && host == olderHost {
		m.v2 = modelMembership
	}
	if host == oldestHost {
		m.v1 = modelMembership
	}
	if m.v1+m.v2 > 0 && kind == block || m.v1 > 0 && kind == toInclude {
		return
	}
	if m.v1+m.v2 > 0 && kind == toExclude {
		b = 0
	}
	x, y := m.x, m.y
	switch {
	case kind == isInclude || kind == allow || kind == toInclude:
		m.x, m.y = x|b, y&^b
		m.setTimers(b, modelMembership)
		if kind == toInclude {
			m.ask(x &^ b)
			m.group = min(m.group, modelLeave)
		}
	case kind == block && !m.exclude:
		m.ask(x & b)
	case kind == block:
		m.x = x | b&^y
		m.setTimers(b&^x&^y, m.group)
		m.ask(b &^ y)
	case !m.exclude:
		m.exclude, m.x, m.y, m.group = true, x&b, b&^x, modelMembership
		if kind == toExclude {
			m.ask(x & b)
		}
	case kind == isExclude:
		m.x, m.y, m.group = b&^y, y&b, modelMembership
		m.setTimers(b&^x&^y, modelMembership)
	default:
		m.x, m.y = b&^y, y&b
		m.setTimers(b&^x&^y, m.group)
		m.ask(b &^ y)
		m.group = modelMembership
	}
}

func (m *model) second() {
	for _, n := range m.x.numbers() {
		if m.timer[n]--; m.timer[n] == 0 {
			m.x, m.y = m.x&^(1<<(n-1)), m.y|1<<(n-1)
		}
	}
	m.group, m.v1, m.v2 = max(m.group-1, 0), max(m.v1-1, 0), max(m.v2-1, 0)
	if m.group == 0 {
		m.exclude, m.y = false, 0
	}
	if !m.exclude && m.x == 0 {
		m.v1, m.v2 = 0, 0
	}
}

func (m *model) filter(f family) Filter {
	switch {
	case m.joinAny:
		return anySource
	case m.exclude:
		return Filter{Exclude: true, Sources: f.sources((m.y &^ m.static).numbers()...)}
	}
	return Filter{Sources: f.sources((m.x | m.static).numbers()...)}
}

func TestAgainstModel(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family) {
		rapid.Check(t, func(t *rapid.T) { checkModel(t, f) })
	})
}

func checkModel(t *rapid.T, f family) {
	r, clock := newFixture(t, f), 0
	var models [3]model
	sets, groups := rapid.Custom(func(t *rapid.T) set { return set(rapid.IntRange(0, 1<<modelSources-1).Draw(t, "bits")) }), rapid.IntRange(0, len(models)-1)
	receiveRecord := func(t *rapid.T, kind recordKind, host hostVersion, s set) {
		i := groups.Draw(t, "group")
		models[i].receiveRecord(kind, host, s)
		r.receiveRecord(record{kind: kind, host: host, group: nth(f.group, i), sources: f.sources(s.numbers()...)})
	}
	check := func(t *rapid.T) {
		for i, m := range models {
			if got, want := r.filters[nth(f.group, i)], m.filter(f); !got.equal(want) {
				t.Fatalf("at %d s group %d is %v, want %v", clock, i, got, want)
			}
		}
	}
	wait := func(t *rapid.T, seconds int) {
		for range seconds {
			clock++
			r.until(float64(clock))
			for i := range models {
				models[i].second()
			}
			check(t)
		}
	}
	t.Repeat(map[string]func(*rapid.T){
		"":     check,
		"wait": func(t *rapid.T) { wait(t, rapid.IntRange(1, modelMembership).Draw(t, "seconds")) },
		"reports": func(t *rapid.T) {
			for range 4 {
				receiveRecord(t, recordKind(rapid.IntRange(1, 6).Draw(t, "kind")), currentHost, sets.Draw(t, "sources"))
				check(t)
			}
		},
		"older host": func(t *rapid.T) {
			messages := []record{{kind: isExclude, host: olderHost}, {kind: toInclude, host: olderHost}, {kind: isExclude, host: oldestHost}}
			rec := rapid.SampledFrom(messages[:f.pick(3, 2)]).Draw(t, "message")
			receiveRecord(t, rec.kind, rec.host, 0)
		},
		"static join": func(t *rapid.T) {
			for i := range models {
				models[i].static, models[i].joinAny = 0, false
			}
			r.cfg.StaticJoins = nil
			if rapid.Bool().Draw(t, "joined") {
				i, s := groups.Draw(t, "group"), sets.Draw(t, "sources")
				models[i].static, models[i].joinAny = s, s == 0
				r.cfg.StaticJoins = []config.StaticJoin{{Group: nth(f.group, i), Sources: f.sources(s.numbers()...)}}
			}
			r.configure()
		},
	})
	wait(t, modelMembership)
	router := r.link.router(f.group)
	if left := len(router.groups) + len(router.schedule) + router.sources + len(router.shares); left != 0 {
		t.Fatalf("%d groups, timers and sources are left", left)
	}
}
