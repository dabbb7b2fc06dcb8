//go:build linux

package testnet

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
	"github.com/mrh-nos/mrh-nos/tests/internal/harness"
)

// A Shell is a terminal on a machine. It has its own host name, /run and processes, so commands
// run as written and all end with it.
type Shell struct {
	*Machine
	// Dir is its working directory, with a link to the examples.
	Dir      string
	keyboard *os.File
	screen   string // a file
}

// Shell returns the machine's terminal, which it opens at the first call.
func (m *Machine) Shell() *Shell {
	if m.shell != nil {
		return m.shell
	}
	tb := m.network.tb
	tb.Helper()
	s := &Shell{Machine: m, Dir: harness.Dir(tb)}
	m.shell, s.screen = s, filepath.Join(s.Dir, "screen")
	expect.NoError(tb, os.Symlink(testenv.Path("examples"), filepath.Join(s.Dir, "examples")))
	screen := expect.Value(os.OpenFile(s.screen, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600))(tb)
	defer screen.Close()
	commands, keyboard, err := os.Pipe()
	expect.NoError(tb, err)
	defer commands.Close()
	s.keyboard = keyboard

	cmd := exec.Command("unshare", "--pid", "--uts", "--kill-child", "--mount-proc",
		"sh", "-ec", `mount -t tmpfs tmpfs /run; hostname "$0"; exec bash /dev/fd/3`, m.Name)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = s.Dir, screen, screen, []*os.File{commands}
	cmd.Env = []string{
		"PATH=" + filepath.Dir(m.network.binary()) + ":" + os.Getenv("PATH"), "HOME=" + s.Dir, "TMPDIR=/run",
		"GORACE=" + os.Getenv("GORACE"), "GNMIC_TIMEOUT=" + expect.Timeout.String(),
	}
	process := expect.Value(m.Start(cmd))(tb)
	tb.Cleanup(func() {
		_ = keyboard.Close()
		process.Kill()
		if text := expect.File(tb, s.screen); tb.Failed() || strings.Contains(text, "DATA RACE") {
			tb.Errorf("the terminal of %s ends with:\n%s", m.Name, text[max(len(text)-8000, 0):])
		}
	})
	return s
}

// looks matches the commands that change nothing. A person types slowly enough for the network to settle, so these are tried again.
var looks = regexp.MustCompile(`^(mrh-nos (show|ping)|curl) `)

// Enter runs a command, and waits until it has returned and the lines have appeared in their
// order. In those, ... stands for any text, and spaces for any number of them.
func (s *Shell) Enter(tb testing.TB, command string, lines ...string) (succeeded bool) {
	tb.Helper()
	pattern := "(?m)"
	for _, line := range lines {
		pattern += "^" + strings.ReplaceAll(regexp.MustCompile(" +").ReplaceAllString(regexp.QuoteMeta(line), " +"), `\.\.\.`, ".*") + `\n(?s:.*)`
	}
	expected, prompt := regexp.MustCompile(pattern), regexp.MustCompile(`\[exit status (\d+)\]`)
	start := -1
	expect.Eventually(tb, fmt.Sprintf("%s has printed %q", command, lines), func() bool {
		if start < 0 {
			start = len(expect.File(tb, s.screen))
			expect.Value(fmt.Fprintf(s.keyboard, "%s\necho \"[exit status $?]\"\n", command))(tb)
		}
		output := expect.File(tb, s.screen)[start:]
		status := prompt.FindStringSubmatch(output)
		if status == nil {
			return false
		}
		succeeded = status[1] == "0"
		if looks.MatchString(command) && (!succeeded || !expected.MatchString(output)) {
			const typing = 200 * time.Millisecond
			time.Sleep(typing)
			start = -1
			return false
		}
		return expected.MatchString(output)
	})
	return succeeded
}

// A Step is a command of the manual, and the output that is shown below it.
type Step struct {
	// Machine is the name in a prompt such as "r1#", or Operator for "$".
	Machine, Command string
	Output           []string
}

// Operator is the machine of a manual's steps that name none.
const Operator = "operator"

// ConsoleBlock matches a block of steps in Markdown.
var ConsoleBlock = regexp.MustCompile("(?s)```console\n(.*?)\n```")

// Transcripts returns the steps of each console block of a page.
func Transcripts(tb testing.TB, page string) (blocks [][]Step) {
	tb.Helper()
	prompt := regexp.MustCompile(`^(?:\$|([\w-]+)#) (.*)`)
	for _, match := range ConsoleBlock.FindAllStringSubmatch(page, -1) {
		var steps []Step
		for line := range strings.SplitSeq(strings.ReplaceAll(match[1], "\\\n", ""), "\n") {
			if typed := prompt.FindStringSubmatch(line); typed != nil {
				steps = append(steps, Step{Machine: cmp.Or(typed[1], Operator), Command: typed[2]})
			} else {
				last := &steps[len(steps)-1]
				last.Output = append(last.Output, line)
			}
		}
		blocks = append(blocks, steps)
	}
	if len(blocks) == 0 {
		tb.Fatal("the page has no console block")
	}
	return blocks
}
