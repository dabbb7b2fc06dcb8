//go:build linux

package manage

import (
	"encoding/json"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/extension"
	"github.com/mrh-nos/mrh-nos/internal/ops/history"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

func (n *node) history(t *testing.T, args ...string) harness.Result {
	t.Helper()
	return harness.Run(t, append([]string{"history", "--target", n.socket()}, args...)...)
}

func TestHistoryCommands(t *testing.T) {
	testenv.Long(t, "it runs many commands")
	n := startExample(t)
	first := n.config(t)
	n.set(t, harness.Update(tvScheme, `"rbs"`))
	n.set(t, harness.Update("/mrh/trees/tree[name=a\u009bb]/config/group", `"FF3E::1"`))
	n.Kill()
	n.start(t)

	var records history.Records
	expect.NoError(t, json.Unmarshal([]byte(n.history(t, "list", "--json").OK(t)), &records))
	expect.Named(t, "the number of records", len(records), 3)
	expect.Named(t, "their users", []string{records[0].User, records[2].User}, []string{"", "local"})
	expect.Contains(t, n.history(t, "list").OK(t), "NUMBER", records[2].Time.Format(time.RFC3339)+"  local")

	expect.Equal(t, n.history(t, "compare", "1", "2").OK(t), "  + "+tvScheme+" \"rbs\"\n")
	expect.Equal(t, n.history(t, "compare", "3").OK(t), "no differences\n")
	expect.Contains(t, n.history(t, "restore", "2", "--dry-run").OK(t), `  - /mrh/trees/tree[name=a\u009bb] {`, `"group":"ff3e::1"`)
	expect.Contains(t, harness.Run(t, "validate", harness.File(t, "saved.json", n.history(t, "show", "3").OK(t))).OK(t), "trees 2")

	n.forwardsWith(t, "rbs")
	n.history(t, "restore", "1").OK(t)
	n.forwardsWith(t, "flexbits")
	expect.Named(t, "the configuration", n.config(t), first)
	expect.Equal(t, n.history(t, "compare", "1", "4").OK(t), "no differences\n")

	expect.NoError(t, n.client.SetWith(harness.Context(t), []*gnmi_ext.Extension{extension.Urgent()}, harness.Update(tvScheme, `"rbs"`)))
	watch(t, n.client, onChange, "/mrh/history").await(t, "/mrh/history/configuration[number=5]/state/urgent", true)
	expect.Contains(t, n.history(t, "list").OK(t), "local (urgent)\n")

	expect.Contains(t, n.history(t, "restore", "9").Stderr, "configuration 9 is not in the history")
	expect.Contains(t, n.history(t, "restore", "0").Stderr, `"0" is not the number of a configuration`)
}

func TestHistoryFollowsTheAccessRules(t *testing.T) {
	n := newNode(t)
	n.passwd(t, "correct horse", "admin", "--role", "read-write")
	n.passwd(t, "battery staple", "viewer")
	n.start(t, "--config", example, "--listen", loopback, "--users", "users")
	n.set(t, harness.Update(tvScheme, `"rbs"`))
	client, first := dialTCP(t, n.ns, loopback, n.trusting(t)), []*gnmi_ext.Extension{extension.Stored(1)}

	_, err := client.Get(harness.Context(t), &gnmi.GetRequest{Extension: first})
	refused(t, err, codes.Unauthenticated)
	expect.Value(client.Get(login(t, "viewer", "battery staple"), &gnmi.GetRequest{Extension: first}))(t)
	_, err = client.Set(login(t, "viewer", "battery staple"), &gnmi.SetRequest{Extension: first})
	refused(t, err, codes.PermissionDenied)
	expect.Value(client.Set(login(t, "admin", "correct horse"), &gnmi.SetRequest{Extension: first}))(t)
	watch(t, n.client, onChange, "/mrh/history").await(t, "/mrh/history/configuration[number=3]/state/user", "admin")
}

func TestLastChangeAndPendingCommitInState(t *testing.T) {
	const last, pending = "/mrh/node/state/last-change", "/mrh/node/state/pending-commit"
	n := startExample(t)
	m := watch(t, n.client, onChange, last, pending)
	fromNow := func(leaf string) time.Duration {
		return time.Until(time.Unix(0, expect.Value(strconv.ParseInt(m.value(leaf), 10, 64))(t))).Round(5 * time.Minute)
	}
	expect.Named(t, "the first configuration's user", m.value(last+"/user"), "")

	commit := &gnmi_ext.Commit{Id: "trial", Action: &gnmi_ext.Commit_Commit{Commit: &gnmi_ext.CommitRequest{}}}
	extensions := []*gnmi_ext.Extension{{Ext: &gnmi_ext.Extension_Commit{Commit: commit}}}
	expect.NoError(t, n.client.SetWith(harness.Context(t), extensions, harness.Update(tvScheme, `"rbs"`)))
	m.await(t, pending+"/id", "trial")
	m.await(t, last+"/user", "local")
	expect.Equal(t, []time.Duration{fromNow(last + "/time"), fromNow(pending + "/deadline")}, []time.Duration{0, 10 * time.Minute})

	commit.Action = &gnmi_ext.Commit_Confirm{Confirm: &gnmi_ext.CommitConfirm{}}
	expect.NoError(t, n.client.SetWith(harness.Context(t), extensions))
	m.await(t, pending+"/id", "")

	n.Kill()
	n.start(t)
	again := watch(t, n.client, onChange, last)
	expect.Named(t, "the change after a restart", []string{again.value(last + "/time"), again.value(last + "/user")}, []string{m.value(last + "/time"), "local"})
}

// A directory that cannot be read cannot be opened for its sync, although files can be renamed in it.
func TestASetThatFailsAtTheDirectorySyncStaysRefused(t *testing.T) {
	n := newNode(t)
	n.wrapper = []string{testenv.Tool(t, "setpriv"), "--bounding-set=-dac_override,-dac_read_search"}
	n.start(t, "--config", example)
	file := expect.File(t, n.path("state/config.json"))
	expect.NoError(t, os.Chmod(n.path("state"), 0o300))

	refused(t, n.client.Set(harness.Context(t), harness.Update(tvScheme, `"rbs"`)), codes.Internal, "permission denied")
	expect.Named(t, "the stored file", expect.File(t, n.path("state/config.json")), file)
	refused(t, n.client.Set(harness.Context(t), harness.Update(tvScheme, `"linkno"`)), codes.Internal, "has not confirmed")
	expect.NoError(t, os.Chmod(n.path("state"), 0o700))
	n.set(t, harness.Update("/mrh/node/config/core-mtu", "1400"))

	n.Kill()
	n.start(t)
	n.forwardsWith(t, "flexbits")
	expect.Named(t, "the lines of the history", strings.Count(n.history(t, "list").OK(t), "\n"), 3)
}
