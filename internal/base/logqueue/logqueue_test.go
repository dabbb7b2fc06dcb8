package logqueue

import (
	"bytes"
	"fmt"
	"io"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
)

func TestAFullLogDropsLinesAndCountsThem(t *testing.T) {
	reader, out := io.Pipe()
	w := New(out)
	const lines = 2 * maxLines
	for range lines {
		fmt.Fprintln(w, "line")
	}
	go func() { w.Flush(); _ = out.Close() }()
	written := bytes.Count(expect.Value(io.ReadAll(reader))(t), []byte("line\n"))
	if written < maxLines || w.Dropped() == 0 || written+int(w.Dropped()) != lines {
		t.Errorf("of %d lines, %d were written and %d dropped", lines, written, w.Dropped())
	}
}
