package auth

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

func write(t *testing.T, path, text string) string {
	expect.NoError(t, os.WriteFile(path, []byte(text), 0o640))
	return path
}

func TestEditsKeepTheRestOfTheFile(t *testing.T) {
	file := write(t, filepath.Join(t.TempDir(), "users"), "# staff\r\nann:read-write\r\n\r\nbob:read-only")
	expect.NoError(t, os.Chmod(file, 0o640))
	link := file + ".link"
	expect.NoError(t, os.Symlink(file, link))
	for _, name := range []string{"ann", "cy"} {
		_, err := SetUser(link, name, "", "")
		expect.NoError(t, err)
	}
	expect.NoError(t, DeleteUser(link, "bob"))
	data, _ := os.ReadFile(file)
	if info, _ := os.Stat(file); string(data) != "# staff\nann:read-write\n\ncy:read-only\n" || info.Mode() != 0o640 {
		t.Errorf("got %q with mode %v", data, info.Mode())
	}
}

func TestConcurrentEditsLoseNoUser(t *testing.T) {
	file := filepath.Join(t.TempDir(), "users")
	var editors sync.WaitGroup
	for i := range 8 {
		editors.Go(func() {
			if _, err := SetUser(file, fmt.Sprint("user", i), ReadOnly, ""); err != nil {
				t.Error(err)
			}
		})
	}
	editors.Wait()
	if users, err := readUsers(file); len(users.accounts) != 8 {
		t.Errorf("got %q, %v", users.lines, err)
	}
}

func TestBadUsersFileIsNeitherQuotedNorChanged(t *testing.T) {
	for _, line := range []string{"hunter2", "bob:hunter2", "bob:read-only:hunter2", ":read-only", "ann:read-write"} {
		text := "ann:read-only\n" + line
		file := write(t, filepath.Join(t.TempDir(), "users"), text)
		_, err := SetUser(file, "cy", ReadOnly, "")
		if err == nil || !strings.HasPrefix(err.Error(), file+":2: ") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", line, err)
		}
		if data, _ := os.ReadFile(file); string(data) != text {
			t.Errorf("%s: the file became %q", line, data)
		}
	}
}
