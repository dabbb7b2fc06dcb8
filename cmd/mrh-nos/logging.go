package main

import (
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/base/logqueue"
)

// logFlags are the flags of the commands that keep running.
type logFlags struct {
	format, level string
	queue         *logqueue.Writer
}

func (f *logFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.format, "log-format", "text", "`format` of the log on standard error: text or json")
	cmd.Flags().StringVar(&f.level, "log-level", "info", "least `level` to log: debug, info, warn or error")
}

// logger returns a log that never holds up its callers. Flush f.queue before the program ends.
func (f *logFlags) logger(out io.Writer) (hclog.Logger, error) {
	level := hclog.LevelFromString(f.level)
	if level == hclog.NoLevel {
		return nil, usagef("--log-level %q: want debug, info, warn or error", f.level)
	}
	if f.format != "text" && f.format != "json" {
		return nil, usagef("--log-format %q: want text or json", f.format)
	}
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // or a log that is closed would end the program
	f.queue = logqueue.New(out)
	return hclog.New(&hclog.LoggerOptions{Output: f.queue, Level: level, JSONFormat: f.format == "json"}), nil
}
