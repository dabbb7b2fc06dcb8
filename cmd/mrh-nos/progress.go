package main

import (
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/term"
)

// A progressLine shows how far a long run has come. A short run shows nothing.
type progressLine struct {
	out      io.Writer
	terminal bool
	due      time.Time
	visible  bool
}

const eraseLine = "\r\x1b[K"

func newProgressLine(out io.Writer) *progressLine {
	file, ok := out.(*os.File)
	return &progressLine{out: out, terminal: ok && term.IsTerminal(int(file.Fd())), due: time.Now().Add(2 * time.Second)}
}

// show is the progress of an offline command.
func (p *progressLine) show(scheme string, copies int) { p.printf("%s: at copy %d", scheme, copies) }

func (p *progressLine) printf(format string, args ...any) {
	switch now := time.Now(); {
	case now.Before(p.due):
	case p.terminal:
		fmt.Fprintf(p.out, eraseLine+format, args...)
		p.due, p.visible = now.Add(100*time.Millisecond), true
	default:
		fmt.Fprintf(p.out, format+"\n", args...)
		p.due = now.Add(5 * time.Second)
	}
}

// clear erases the line, so that the result starts on an empty one.
func (p *progressLine) clear() {
	if p.visible {
		fmt.Fprint(p.out, eraseLine)
		p.visible = false
	}
}
