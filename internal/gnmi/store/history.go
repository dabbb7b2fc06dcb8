package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/atomicfile"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

const (
	// historyLength is how many configurations are kept, the latest among them.
	historyLength = 10
	earlierName   = "config-%d.json"
)

// ErrNotKept marks a number that the history lacks.
var ErrNotKept = errors.New("is not in the history")

// A Change says when a configuration was made, and by whom.
type Change struct {
	Time time.Time `json:"time"`
	// User is empty for a node's first configuration, and if an earlier release stored it.
	User string `json:"user,omitempty"`
	// Urgent is set if only urgent Sets made the change. The history keeps one such
	// configuration, so that a controller's repairs do not push out those of operators.
	Urgent bool `json:"urgent,omitempty"`
}

// A Record describes one stored configuration.
type Record struct {
	Number uint64
	Change
	size int64
}

// History lists the stored configurations, oldest first. It may run beside any other method.
func (s *Store) History() []Record { return s.now.Load().history() }

// Read returns a configuration of the history. It may run beside any other method.
func (s *Store) Read(number uint64) (*datatree.Node, error) {
	now := s.now.Load()
	if now.exists && number == now.latest().Number {
		return now.config, nil
	}
	data, err := os.ReadFile(s.earlierPath(number))
	if errors.Is(err, fs.ErrNotExist) || !slices.ContainsFunc(now.history(), func(r Record) bool { return r.Number == number }) {
		return nil, fmt.Errorf("configuration %d %w", number, ErrNotKept)
	} else if err != nil {
		return nil, err
	}
	config, err := decode(data, s.schema)
	if err != nil {
		return nil, fmt.Errorf("%s %w", s.earlierPath(number), err)
	}
	return config, nil
}

// history leaves out the files that only [Store.Undo] could still need. The next Save removes those.
func (c *contents) history() (kept []Record) {
	hasUrgent := false
	for _, r := range slices.Backward(c.files) {
		if len(kept) < historyLength && (!r.Urgent || !hasUrgent) {
			kept, hasUrgent = append(kept, r), hasUrgent || r.Urgent
		}
	}
	slices.Reverse(kept)
	return kept
}

func (s *Store) earlierPath(number uint64) string {
	return filepath.Join(s.dir, fmt.Sprintf(earlierName, number))
}

// findEarlier lists the earlier configurations. A damaged one shows only when it is read.
func (s *Store) findEarlier() (files []Record, err error) {
	entries, err := os.ReadDir(s.dir)
	for _, entry := range entries {
		var number uint64
		if _, err := fmt.Sscanf(entry.Name(), earlierName, &number); err != nil || entry.Name() != fmt.Sprintf(earlierName, number) {
			continue
		}
		// After a crash in the middle of a Save, the latest configuration is both config.json and a file of
		// the history.
		if path := s.earlierPath(number); !sameFile(path, s.path) {
			files = append(files, readRecord(path, number))
		}
	}
	slices.SortFunc(files, func(a, b Record) int { return cmp.Compare(a.Number, b.Number) })
	return files, err
}

func sameFile(a, b string) bool {
	x, errA := os.Stat(a)
	y, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(x, y)
}

// keepLatest adds the latest configuration to the history. It uses a hard link, which costs no write, and
// copies the file only if the file system has no hard links.
func (s *Store) keepLatest() error {
	now := s.now.Load()
	if !now.exists {
		return nil
	}
	path := s.earlierPath(now.latest().Number)
	_ = os.Remove(path) // left by a crash
	if os.Link(s.path, path) == nil {
		return nil
	}
	return atomicfile.Write(path, encode(nil, now.config, now.latest().Change, new(datatree.JSONCache)))
}

// keepOnly removes all files but these, which include the latest.
func (s *Store) keepOnly(files []Record) {
	next := *s.now.Load()
	all := next.files
	next.files = files
	s.now.Store(&next)
	for _, r := range all {
		if !slices.Contains(files, r) {
			_ = os.Remove(s.earlierPath(r.Number)) // one that stays is found again at the next start
		}
	}
}

// makeRoom frees size bytes by removing the oldest configurations, so that the history never keeps
// a node from being configured. If all of them would not be enough, it removes none.
func (s *Store) makeRoom(size int64) (freed bool) {
	files := s.now.Load().files
	for i := 1; i < len(files); i++ {
		if size -= files[i-1].size; size <= 0 {
			s.keepOnly(files[i:])
			return true
		}
	}
	return false
}
