// Package atomicfile writes files so that a crash leaves either the old or the new
// content, never a mix.
package atomicfile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Write replaces a file, and returns once the new one is on disk. A new file has
// mode 0600; a replaced one keeps its mode and, where allowed, its owner. The
// caller must ensure that nothing else writes the file at the same time.
// If only the last step fails, the sync of the directory, the new file is in place.
func Write(path string, data []byte) error {
	// A fixed name, so that crashes leave at most one file behind.
	next := path + ".new"
	_ = os.Remove(next)
	err := writeSynced(next, path, data)
	if err == nil {
		err = os.Rename(next, path)
	}
	if err != nil {
		_ = os.Remove(next)
		return fmt.Errorf("write %s: %w", path, cmp.Or(errors.Unwrap(err), err))
	}
	return SyncDirectory(filepath.Dir(path))
}

func writeSynced(path, like string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if old, err := os.Stat(like); err == nil {
		if owner, ok := old.Sys().(*syscall.Stat_t); ok {
			_ = f.Chown(int(owner.Uid), int(owner.Gid))
		}
		_ = f.Chmod(old.Mode().Perm())
	}
	_, err = f.Write(data)
	return cmp.Or(err, f.Sync(), f.Close())
}

// MkdirAll creates a private directory and its parents, and returns once they are on disk.
func MkdirAll(dir string) error {
	dir = filepath.Clean(dir)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || dir == filepath.Dir(dir) {
		return err
	}
	if err := MkdirAll(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncDirectory(filepath.Dir(dir))
}

// SyncDirectory returns once the names in a directory are on disk.
func SyncDirectory(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return cmp.Or(d.Sync(), d.Close())
}
