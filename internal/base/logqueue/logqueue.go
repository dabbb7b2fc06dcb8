// Package logqueue writes a log in the background, so that a blocked log cannot block the program.
package logqueue

import (
	"io"
	"slices"
	"sync/atomic"
	"time"
)

const (
	maxLines = 1024
	// patience is how long Write waits for its line to be written, unless the log is already behind. Waiting
	// means that a crash loses no line.
	patience = 10 * time.Millisecond
	// flushTimeout is how long Flush waits for the last lines.
	flushTimeout = time.Second
)

// A Writer passes each Write on from a goroutine of its own, and drops it if too many are
// waiting. It is safe for concurrent use.
type Writer struct {
	lines   chan line
	waiting atomic.Int32
	dropped atomic.Uint64
}

type line struct {
	text    []byte
	written chan struct{}
}

// New returns a Writer to out. Its goroutine lasts as long as the program.
func New(out io.Writer) *Writer {
	w := &Writer{lines: make(chan line, maxLines)}
	go func() {
		for l := range w.lines {
			if _, err := out.Write(l.text); err != nil {
				w.dropped.Add(1)
			}
			w.waiting.Add(-1)
			close(l.written)
		}
	}()
	return w
}

// Write never fails.
func (w *Writer) Write(text []byte) (int, error) {
	l, ahead := line{slices.Clone(text), make(chan struct{})}, w.waiting.Add(1)-1
	select {
	case w.lines <- l:
	default:
		w.waiting.Add(-1)
		w.dropped.Add(1)
	}
	if ahead == 0 {
		select {
		case <-l.written:
		case <-time.After(patience):
		}
	}
	return len(text), nil
}

// Dropped counts the lines that were lost.
func (w *Writer) Dropped() uint64 { return w.dropped.Load() }

// Flush waits a while for the lines that are left.
func (w *Writer) Flush() {
	for deadline := time.Now().Add(flushTimeout); w.waiting.Load() > 0 && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
}
