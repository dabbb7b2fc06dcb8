//go:build linux

package main

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

func TestTheBenchmarkRunsAndCatchesAWrongPath(t *testing.T) {
	testenv.Long(t, "it measures every scheme in every role")
	testenv.Root(t)
	testenv.Tool(t, "bridge")
	b := &bench{ctx: t.Context(), dir: harness.Dir(t), binary: harness.Binary(t), quick: true, rounds: 1, window: 20 * time.Millisecond}
	t.Cleanup(b.closeForwarders)
	expect.NoError(t, b.prepare(b.suites()))
	expect.NoError(t, b.roles())
	var out bytes.Buffer
	expect.NoError(t, b.report.print(&out, true))
	var printed struct {
		VsBridge map[string]float64 `json:"vs-bridge"`
	}
	expect.NoError(t, json.Unmarshal(out.Bytes(), &printed))
	if _, ok := printed.VsBridge[kernel]; !ok || len(printed.VsBridge) != 2 {
		t.Errorf("vs-bridge is %v", printed.VsBridge)
	}

	// With its kernel forwarder off, a scheme is no longer measured as one.
	client, scheme := b.forwarders[kernel].node.Client, b.codecs[0].Info.Name
	expect.NoError(t, b.twoCores())
	expect.NoError(t, client.Set(t.Context(), harness.Update("/mrh/schemes/scheme[name="+scheme+"]/config/kernel-forwarder", `"off"`)))
	b.codecs = b.codecs[:1]
	if err := b.kernelForwarders(); err == nil || !strings.Contains(err.Error(), "reached user space") {
		t.Errorf("got %v, want packets in user space", err)
	}
	expect.NoError(t, client.Set(t.Context(), harness.Update("/mrh/schemes/scheme[name="+scheme+"]/config/kernel-forwarder", `"bundled"`)))

	// A node that wrongly leaves the header off one link is no slower, so only the samples can show it.
	l, err := b.transitLoad(b.codecs[0], headlineFanOut, headlineSize)
	expect.NoError(t, err)
	expect.NoError(t, client.Set(t.Context(),
		harness.Update("/mrh/links/link[number=1]/config/encapsulation", `"bare"`), harness.Update("/mrh/links/link[number=1]/config/type", `"egress"`)))
	b.window = 200 * time.Millisecond
	if err := b.compare(b.newTrial(kernel, l, Rate{})); err == nil || !strings.Contains(err.Error(), "link1 got") {
		t.Errorf("got %v, want a wrong sample on link1", err)
	}
}

func TestTheBenchmarkCutsALinkUnderADynamicRange(t *testing.T) {
	testenv.Root(t)
	b := &bench{ctx: harness.Context(t), dir: harness.Dir(t), binary: harness.Binary(t), rounds: 1, report: new(report)}
	expect.NoError(t, b.rangeCuts())
	var out bytes.Buffer
	expect.NoError(t, b.report.print(&out, true))
	expect.Contains(t, out.String(), "gap after a cut, median: a flow of a dynamic range")
}
