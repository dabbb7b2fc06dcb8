//go:build linux

package manage

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// awkwardName would forge a line if it were logged as it is.
const awkwardName = "a\n2026-01-01T00:00:00.000Z forged"

func (n *node) setAwkwardTree(t *testing.T) {
	t.Helper()
	req := update(tv+"/config/group", `"239.3.3.3"`)
	req.Update[0].Path.Elem[2].Key["name"] = awkwardName
	_, err := n.gnmi.Set(harness.Context(t), req)
	expect.NoError(t, err)
}

func TestTextLog(t *testing.T) {
	n := startExample(t)
	n.setAwkwardTree(t)
	n.Stop()
	entry := regexp.MustCompile(`^\d{4}-\d\d-\d\dT\S+ \[(INFO|WARN)\] +[[:print:]]+\n$`)
	for line := range strings.Lines(n.log(t)) {
		if !entry.MatchString(line) {
			t.Errorf("this is no log entry: %q", line)
		}
	}
	expect.Contains(t, n.log(t), "running: ", n.socket(), "gnmi: set: ", "forged")
}

func TestJSONLog(t *testing.T) {
	type entry struct {
		Time        time.Time `json:"@timestamp"`
		Level       string    `json:"@level"`
		Message     string    `json:"@message"`
		User, Paths string
	}
	n := startExample(t, "--log-format", "json", "--log-level", "debug")
	n.setAwkwardTree(t)
	n.Stop()
	byMessage := map[string]entry{}
	for line := range strings.Lines(n.log(t)) {
		var e entry
		if err := json.Unmarshal([]byte(line), &e); err != nil || e.Time.IsZero() || e.Level == "" {
			t.Errorf("this is no log entry (%v): %q", err, line)
		}
		byMessage[e.Message] = e
	}
	expect.Named(t, "the level of the start", byMessage["running"].Level, "info")
	expect.Named(t, "the user of the Set", byMessage["set"].User, "local")
	expect.Contains(t, byMessage["set"].Paths, "forged")
}

func TestProcessState(t *testing.T) {
	before := time.Now()
	n := startExample(t)
	read := func() *gen.Mrh_Mrh_Node_State {
		return expect.Value(n.client.Get(harness.Context(t), "/mrh/node/state"))(t).GetMrh().GetNode().GetState()
	}
	state := read()
	if boot := time.Unix(0, int64(state.GetBootTime())); boot.Before(before) || boot.After(time.Now()) {
		t.Errorf("the boot time is %s, for a start after %s", boot, before)
	}
	expect.Named(t, "the expiry with no TCP listener", state.CertificateExpiry, nil)
	for range 50 {
		watch(t, n.client, onChange, tvScheme)
	}
	if now := read().GetGoroutines(); now < state.GetGoroutines()+50 {
		t.Errorf("50 subscriptions took the goroutines from %d to %d", state.GetGoroutines(), now)
	}
}

func TestHealth(t *testing.T) {
	n := startExample(t)
	ctx, checks := harness.Context(t), healthpb.NewHealthClient(n.client.Conn())
	for _, service := range []string{"", "gnmi.gNMI"} {
		reply := expect.Value(checks.Check(ctx, &healthpb.HealthCheckRequest{Service: service}))(t)
		expect.Equal(t, reply.GetStatus(), healthpb.HealthCheckResponse_SERVING)
	}
	_, err := checks.Check(ctx, &healthpb.HealthCheckRequest{Service: "other"})
	refused(t, err, codes.NotFound)

	changes := expect.Value(checks.Watch(ctx, &healthpb.HealthCheckRequest{}))(t)
	expect.Equal(t, expect.Value(changes.Recv())(t).GetStatus(), healthpb.HealthCheckResponse_SERVING)
	n.Stop()
	expect.Equal(t, expect.Value(changes.Recv())(t).GetStatus(), healthpb.HealthCheckResponse_NOT_SERVING)
}

func TestSIGTERM(t *testing.T) {
	n := startExample(t)
	n.begin(t, update(tvScheme, `"rbs"`), time.Hour)
	n.forwardsWith(t, "rbs")
	root, err := n.client.Get(harness.Context(t), "/mrh/schemes")
	expect.NoError(t, err)
	stream := subscribe(harness.Context(t), t, n.gnmi, onChange, tvScheme)
	_, err = stream.Recv()
	expect.NoError(t, err)

	n.Stop()
	expect.Named(t, "the exit status", n.cmd.ProcessState.ExitCode(), 0)
	for err == nil {
		_, err = stream.Recv()
	}
	refused(t, err, codes.Unavailable)
	for name, scheme := range root.GetMrh().GetSchemes().Scheme {
		if syscall.Kill(int(scheme.GetState().GetPid()), 0) == nil {
			t.Errorf("the plugin of %s still runs", name)
		}
	}
	if _, err := os.Stat(n.path("gnmi.sock")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the socket is left: %v", err)
	}
	n.host.Send(t, n.host.Multicast(harness.Datagram(sender, tvGroup, []byte("news"))))
	time.Sleep(harness.StrayWait)
	expect.Named(t, "the number of packets forwarded afterwards", len(n.forwarded()), 0)
	if log := n.log(t); strings.Contains(log, "[WARN]") || strings.Contains(log, "[ERROR]") {
		t.Errorf("the node complained:\n%s", log)
	}
}

func TestSIGTERMWhileStarting(t *testing.T) {
	n := newNode(t)
	script(t, n.path("plugins/mrh-plugin-slow"), "echo still starting >&2; exec sleep 60")
	n.launch(t, "--plugin-dir", "plugins", "--log-level", "debug", "--config", harness.File(t, "slow.yaml", "schemes: {scheme: [{name: slow}]}"))
	expect.Eventually(t, "the plugin has been started", func() bool { return strings.Contains(n.log(t), "still starting") })

	n.Stop()
	if code := n.cmd.ProcessState.ExitCode(); code != 0 {
		t.Errorf("the exit status is %d:\n%s", code, n.log(t))
	}
	if _, err := os.Stat(n.path("state/config.json")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a configuration that never ran was stored: %v", err)
	}
}
