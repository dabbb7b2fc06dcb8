package store_test

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/store"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

func open(t *testing.T, dir string) *store.Store {
	t.Helper()
	s, err := store.Open(dir, yangconv.Schema())
	expect.NoError(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

// format1 was written by the first release, and must never be changed.
func format1(t *testing.T) []byte {
	data, err := os.ReadFile("testdata/format-1.json")
	expect.NoError(t, err)
	return data
}

func dirWith(t *testing.T, data []byte) string {
	dir := t.TempDir()
	expect.NoError(t, os.WriteFile(filepath.Join(dir, "config.json"), data, 0o600))
	return dir
}

func TestOpensFormat1(t *testing.T) {
	root, found := open(t, dirWith(t, format1(t))).Config()
	expect.NoError(t, datatree.Validate(root, nil))
	c, err := new(yangconv.Decoder).Decode(root)
	expect.NoError(t, err)
	if !found || c.Node.Name != "PE1" || len(c.Links) != 2 || len(c.Trees) != 2 || c.Trees[1].Paths[0][1] != "P1" {
		t.Errorf("opened as %s", root)
	}
}

func TestSaveAndReopen(t *testing.T) {
	full, _ := open(t, dirWith(t, format1(t))).Config()
	for _, root := range []*datatree.Node{nil, full} {
		dir := filepath.Join(t.TempDir(), "new", "state")
		s := open(t, dir)
		if _, found := s.Config(); found {
			t.Error("a new directory has a configuration")
		}
		expect.NoError(t, os.WriteFile(filepath.Join(dir, "config.json.new"), []byte("left by a crash"), 0o600))
		expect.NoError(t, s.Save(root, store.Change{}))
		expect.NoError(t, s.Close())
		if got, found := open(t, dir).Config(); !found || got.String() != root.String() {
			t.Errorf("got %s, want %s", got, root)
		}
		if files, _ := os.ReadDir(dir); len(files) != 2 {
			t.Errorf("the directory holds %v", files)
		}
	}
}

func TestOneNodeToADirectory(t *testing.T) {
	dir := t.TempDir()
	first := open(t, dir)
	if _, err := store.Open(dir, yangconv.Schema()); err == nil || !strings.Contains(err.Error(), "another node is using it") {
		t.Errorf("got %v", err)
	}
	expect.NoError(t, first.Close())
	open(t, dir)
}

func TestBadFileIsReportedAndKept(t *testing.T) {
	good := format1(t)
	for _, c := range []struct {
		data []byte
		want string
	}{
		{nil, "is damaged"},
		{good[:len(good)/2], "is damaged"},
		{make([]byte, len(good)), "is damaged"},
		{[]byte("{}"), "is damaged"},
		{bytes.Replace(good, []byte("232."), []byte("233."), 1), "checksum"},
		{[]byte(`{"format":2,"crc32":7}`), "from a later release"},
		{[]byte(`{"format":1,"config":{"later":1},"crc32":"5318b19d"}`), "does not fit this release's model"},
	} {
		dir := dirWith(t, c.data)
		if _, err := store.Open(dir, yangconv.Schema()); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40q: got %v, want %q in it", c.data, err, c.want)
		}
		if kept, _ := os.ReadFile(filepath.Join(dir, "config.json")); !bytes.Equal(kept, c.data) {
			t.Errorf("%.40q was changed", c.data)
		}
	}
}

// spellings.json was written by a release that kept each address as a client had spelled it.
func TestOpensOtherSpellings(t *testing.T) {
	const a, b = "2001:db8::a", "2001:db8::b"
	_, config, _ := strings.Cut(expect.File(t, "testdata/spellings.json"), `"config":`)
	config, _, _ = strings.Cut(config, `,"crc32"`)
	for name, c := range map[string]struct {
		file string
		want map[string][]string
	}{
		"as it was stored": {expect.File(t, "testdata/spellings.json"), map[string][]string{"ff3e::1": {a, b}, "ff3e::2": {a}, "ff3e::3": {a}}},
		"one key twice": {
			withChecksum(strings.ReplaceAll(config, "FF3E::2", "ff3e::1")),
			map[string][]string{"ff3e::1": {a, b}, "ff3e::3": {a}},
		},
		"once for any source": {
			withChecksum(strings.Replace(config, `"static-join":[`, `"static-join":[{"group":"ff3e:0::2"},`, 1)),
			map[string][]string{"ff3e::1": {a, b}, "ff3e::2": nil, "ff3e::3": {a}},
		},
	} {
		root, _ := open(t, dirWith(t, []byte(c.file))).Config()
		expect.Equal(t, root.At(yangconv.Path("node", "config", "address")).Value(), "2001:db8::1")
		sources := map[string][]string{}
		for _, join := range root.Find(yangconv.Path("interfaces", "interface", "eth2", "membership", "static-joins", "static-join")) {
			sources[join.Value()] = slices.Sorted(slices.Values(join.Child("config", "sources").Values()))
		}
		expect.Named(t, name, sources, c.want)
		expect.NoError(t, datatree.Validate(root, nil))
		expect.Value(new(yangconv.Decoder).Decode(root))(t)
	}
}

func withChecksum(config string) string {
	return fmt.Sprintf(`{"format":1,"config":%s,"crc32":"%08x"}`, config, crc32.ChecksumIEEE([]byte(config)))
}
