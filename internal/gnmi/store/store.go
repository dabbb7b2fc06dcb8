// Package store keeps a node's configuration, and the ones before it, in its state directory.
package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/mrh-nos/mrh-nos/internal/base/atomicfile"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

const (
	configName = "config.json"
	lockName   = "lock"
)

// A Store is a locked state directory. It is for one goroutine at a time, except where a method says otherwise.
type Store struct {
	dir, path string
	schema    *datatree.Schema
	lock      *os.File
	cache     datatree.JSONCache

	now atomic.Pointer[contents]
	// replaced is what the last Save replaced, if it wrote anything.
	replaced *contents
	// unsettled is set while the disk may hold a configuration that was refused.
	unsettled bool
}

// contents is what the directory holds. It is immutable.
type contents struct {
	files  []Record // oldest first
	exists bool     // whether the last of them is config.json
	config *datatree.Node
}

// latest returns the zero Record if there is no file.
func (c *contents) latest() Record {
	if len(c.files) == 0 {
		return Record{}
	}
	return c.files[len(c.files)-1]
}

// with returns the contents after a configuration has become config.json.
func (c *contents) with(config *datatree.Node, r Record) *contents {
	return &contents{files: append(slices.Clip(c.files), r), exists: true, config: config}
}

// Open creates the directory if need be, locks it, and reads the configuration in
// it. It fails, and changes nothing, if that file is damaged or from a later release.
func Open(dir string, schema *datatree.Schema) (*Store, error) {
	lock, err := lockDirectory(dir)
	if err != nil {
		return nil, fmt.Errorf("state directory %s: %w", dir, err)
	}
	s := &Store{dir: dir, path: filepath.Join(dir, configName), schema: schema, lock: lock}
	if err := s.load(); err != nil {
		lock.Close()
		return nil, err
	}
	return s, nil
}

// lockDirectory takes a lock that the kernel drops however the process ends.
func lockDirectory(dir string) (*os.File, error) {
	if err := atomicfile.MkdirAll(dir); err != nil {
		return nil, err
	}
	lock, err := os.OpenFile(filepath.Join(dir, lockName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		lock.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, errors.New("another node is using it")
		}
		return nil, fmt.Errorf("lock: %w", err)
	}
	return lock, nil
}

func (s *Store) load() error {
	files, err := s.findEarlier()
	if err != nil {
		return err
	}
	earlier := &contents{files: files}
	s.now.Store(earlier)
	data, err := os.ReadFile(s.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	config, err := decode(data, s.schema)
	if err != nil {
		return fmt.Errorf("%s %w; it was left as it is, so move it away to start without it", s.path, err)
	}
	s.now.Store(earlier.with(config, readRecord(s.path, earlier.latest().Number+1)))
	return nil
}

// Config returns the stored configuration, and whether there is one. An empty one is nil.
func (s *Store) Config() (config *datatree.Node, found bool) {
	now := s.now.Load()
	return now.config, now.exists
}

// Save returns once the configuration is on disk. If the process dies meanwhile, the directory
// holds the old configuration or the new one, whole. If it fails, the directory holds the old one;
// where the disk will not even confirm that, the error says so and each later Save tries again.
// Saving the root that [Store.Config] returns writes nothing.
func (s *Store) Save(config *datatree.Node, change Change) error {
	s.replaced = nil
	if s.unsettled {
		if err := s.putBack(); err != nil {
			return err
		}
	}
	now := s.now.Load()
	if now.exists && config == now.config {
		return nil
	}
	s.keepOnly(now.history())
	guess := now.latest().size
	data := encode(make([]byte, 0, guess+guess/16), config, change, &s.cache)
	record := Record{now.latest().Number + 1, change, int64(len(data))}
	err := s.replace(data)
	if IsFull(err) && !s.unsettled && s.makeRoom(record.size) {
		err = s.replace(data)
	}
	if err != nil {
		return err
	}
	s.replaced = s.now.Load()
	s.now.Store(s.replaced.with(config, record))
	return nil
}

func (s *Store) replace(data []byte) error {
	if err := s.keepLatest(); err != nil {
		return err
	}
	if err := atomicfile.Write(s.path, data); err != nil {
		return errors.Join(err, s.putBack()) // the write may have failed after its rename
	}
	return nil
}

// Undo takes back the last Save, also from the history. It needs no room on the disk.
func (s *Store) Undo() error {
	if s.replaced == nil {
		return nil
	}
	s.now.Store(s.replaced)
	s.replaced = nil
	return s.putBack()
}

// putBack restores config.json from the file that [Store.keepLatest] made. Calling it again is harmless.
func (s *Store) putBack() (err error) {
	if now := s.now.Load(); !now.exists {
		err = os.Remove(s.path)
	} else if kept := s.earlierPath(now.latest().Number); sameFile(kept, s.path) {
		err = os.Remove(kept)
	} else {
		err = os.Rename(kept, s.path)
	}
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		err = atomicfile.SyncDirectory(s.dir)
	}
	if s.unsettled = err != nil; s.unsettled {
		return fmt.Errorf("the disk has not confirmed that the old configuration is back in place: %w", err)
	}
	return nil
}

// IsFull reports whether an error says that there is no room.
func IsFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// Close releases the directory.
func (s *Store) Close() error { return s.lock.Close() }
