package version

import (
	"runtime/debug"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

func TestCommitComesFromTheBuildInformation(t *testing.T) {
	build := func(revision, modified string) []debug.BuildSetting {
		return []debug.BuildSetting{{Key: "vcs.revision", Value: revision}, {Key: "vcs.modified", Value: modified}}
	}
	const revision = "0123456789abcdef0123456789abcdef01234567"
	expect.Equal(t, commitOf(build(revision, "false")), "0123456789ab")
	expect.Equal(t, commitOf(build(revision, "true")), "0123456789ab.dirty")
	expect.Equal(t, commitOf(build("", "true")), "") // a clone with no commit yet
	expect.Equal(t, commitOf(nil), "")
}
