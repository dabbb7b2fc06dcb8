package store_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/store"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

func named(t *testing.T, name string) *datatree.Node {
	return expect.Value(yangconv.Parse(fmt.Appendf(nil, `{"node": {"config": {"name": %q}}}`, name)))(t)
}

// save stores a configuration for each name, by a user of that name. A name that starts with ! is urgent.
func save(t *testing.T, s *store.Store, names string) {
	t.Helper()
	for name := range strings.FieldsSeq(names) {
		expect.NoError(t, s.Save(named(t, name), store.Change{Time: time.Unix(7, 8), User: name, Urgent: name[0] == '!'}))
	}
}

// history returns NUMBER:USER for each record, and checks that it has what save stored.
func history(t *testing.T, s *store.Store) string {
	t.Helper()
	var words []string
	for _, r := range s.History() {
		expect.Equal(t, expect.Value(s.Read(r.Number))(t).String(), named(t, r.User).String())
		expect.Equal(t, r.Time, time.Unix(7, 8))
		words = append(words, fmt.Sprint(r.Number, ":", r.User))
	}
	return strings.Join(words, " ")
}

// expectHistory also opens the directory again, and returns that store.
func expectHistory(t *testing.T, s *store.Store, dir, want string) *store.Store {
	t.Helper()
	expect.Named(t, "the history", history(t, s), want)
	expect.NoError(t, s.Close())
	s = open(t, dir)
	expect.Named(t, "the history after a restart", history(t, s), want)
	return s
}

func TestHistoryHasTheLastTen(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	save(t, s, "a b c d e f g h i j k l m")
	s = expectHistory(t, s, dir, "4:d 5:e 6:f 7:g 8:h 9:i 10:j 11:k 12:l 13:m")
	for _, number := range []uint64{0, 1, 3, 14} {
		_, err := s.Read(number)
		expect.Error(t, err, fmt.Sprint("configuration ", number, " is not in the history"))
	}
	expect.Named(t, "the earlier files", len(expect.Value(filepath.Glob(filepath.Join(dir, "config-*")))(t)), 10)
}

func TestUrgentChangesTakeOnePlace(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	save(t, s, "a !1 b"+strings.Repeat(" !2", 20)+" !3 c")
	s = expectHistory(t, s, dir, "1:a 3:b 24:!3 25:c")
	save(t, s, "!4")
	expectHistory(t, s, dir, "1:a 3:b 25:c 26:!4")
}

func TestUndoLeavesNoTrace(t *testing.T) {
	for before, want := range map[string]string{"": "", "a !b": "1:a 2:!b", "a b c d e f g h i j": "1:a 2:b 3:c 4:d 5:e 6:f 7:g 8:h 9:i 10:j"} {
		dir := t.TempDir()
		s := open(t, dir)
		save(t, s, before+" !refused")
		expect.NoError(t, s.Undo())
		expectHistory(t, s, dir, want)
	}
}

func TestUndoAfterASaveThatWroteNothing(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	save(t, s, "a b")
	same, _ := s.Config()
	expect.NoError(t, s.Save(same, store.Change{}))
	expect.NoError(t, s.Undo())
	expectHistory(t, s, dir, "1:a 2:b")
}

func TestHistoryOutlastsAccidents(t *testing.T) {
	for name, c := range map[string]struct {
		accident func(dir string) error
		want     string
	}{
		"a crash before the rename": {func(dir string) error { return os.Link(dir+"/config.json", dir+"/config-2.json") }, "1:a 2:b 3:c"},
		"config.json moved away":    {func(dir string) error { return os.Rename(dir+"/config.json", dir+"/config-2.json.bad") }, "1:a 2:c"},
		"an earlier file removed":   {func(dir string) error { return os.Remove(dir + "/config-1.json") }, "1:b 2:c"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			s := open(t, dir)
			save(t, s, "a b")
			expect.NoError(t, s.Close())
			expect.NoError(t, c.accident(dir))
			s = open(t, dir)
			save(t, s, "c")
			expectHistory(t, s, dir, c.want)
		})
	}
}

func TestTheLatestIsKeptWhereItCannotBeLinked(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	save(t, s, "a")
	expect.NoError(t, os.Remove(dir+"/config.json"))
	save(t, s, "b")
	expectHistory(t, s, dir, "1:a 2:b")
}

func TestADamagedEarlierFileFailsOnlyItsRead(t *testing.T) {
	dir := dirWith(t, format1(t))
	expect.NoError(t, os.WriteFile(dir+"/config-1.json", []byte(`{"format":1,"change":{"ti`), 0o600))
	s := open(t, dir)
	_, err := s.Read(1)
	expect.Error(t, err, "config-1.json is damaged")
	save(t, s, "a")
	expect.Equal(t, len(s.History()), 3)
}

func TestAFileOfTheFirstReleaseJoinsTheHistory(t *testing.T) {
	dir, written := dirWith(t, format1(t)), time.Unix(1e9, 0)
	expect.NoError(t, os.Chtimes(dir+"/config.json", written, written))
	s := open(t, dir)
	first, _ := s.Config()
	save(t, s, "a")
	expect.Equal(t, s.History()[0].Change, store.Change{Time: written})
	expect.Equal(t, expect.Value(s.Read(1))(t).String(), first.String())
}
