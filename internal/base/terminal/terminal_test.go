package terminal_test

import (
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
)

func TestTableLinesUpWhatATerminalShows(t *testing.T) {
	got := terminal.Table([][]string{{"NODE", "LINK", "NOTE"}, {"東京都", "1", ""}, {"ne\u0301", "", "x"}, {"a\t", "2"}, {"🌍", "3", "y"}})
	expect.Equal(t, got, "NODE    LINK  NOTE\n東京都  1\nne\u0301            x\na\\t     2\n🌍      3     y\n")
}
