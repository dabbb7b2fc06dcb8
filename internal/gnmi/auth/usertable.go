package auth

import (
	"fmt"
	"os"
	"sync"

	"github.com/hashicorp/go-hclog"
)

// A userTable holds the accounts of the last good version of a users file.
type userTable struct {
	path string
	log  hclog.Logger

	mu       sync.Mutex
	lastRead os.FileInfo // good or bad; nil if the file was missing
	accounts map[string]account
}

func (t *userTable) reload() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.read()
}

// current returns the accounts, and first reads the file if it has changed.
func (t *userTable) current() map[string]account {
	t.mu.Lock()
	defer t.mu.Unlock()
	if now, _ := os.Stat(t.path); !sameVersion(now, t.lastRead) {
		if err := t.read(); err != nil {
			t.log.Error("keeping the last good users", "error", err)
		}
	}
	return t.accounts
}

// read needs mu.
func (t *userTable) read() error {
	t.lastRead, _ = os.Stat(t.path) // if this fails so does reading, which reports it
	file, err := readUsers(t.path)
	if err != nil {
		return fmt.Errorf("users file: %w", err)
	}
	t.accounts = file.accounts
	return nil
}

func sameVersion(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.ModTime().Equal(b.ModTime()) && a.Size() == b.Size() && a.Mode() == b.Mode()
}
