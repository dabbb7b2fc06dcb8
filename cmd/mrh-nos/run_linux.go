package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/base/sdnotify"
	gnmiserver "github.com/mrh-nos/mrh-nos/internal/gnmi/server"
	"github.com/mrh-nos/mrh-nos/internal/node"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
)

func runCommand() *cobra.Command {
	var (
		logging logFlags
		keep    keepFlags
	)
	o := node.Options{Datapath: forward.Auto, Ready: sdnotify.Ready}
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run a node on this machine",
		Long: `Run a node until SIGTERM or Ctrl-C. It uses only the interfaces that its
configuration names, and is managed over gNMI. SIGHUP reloads the key file, and
its certificate, client authorities and users.

With --core, --customer or --local-interface it needs no configuration. It finds
the nodes that have the same key, and carries every group to the hosts that join.
--peer and --accept-peers link nodes across any IP network, also through NAT.

With --state-dir, each Set is stored there before it is acknowledged, and the
node returns with it. --config then counts only on the first start.

With --keep-forwarding, the kernel goes on forwarding after SIGTERM or a crash,
and the next start takes over without loss. Ctrl-C (SIGINT) still stops it all.`,
		Example: `  sudo mrh-nos run --key-file key --core 'eth[12]' --customer 'br*'
  sudo mrh-nos run --key-file key --peer hub.example.net --customer eth1
  sudo mrh-nos run --config node.yaml
  sudo mrh-nos run --state-dir /var/lib/mrh-nos --listen :9339 --users /etc/mrh-nos/users`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			// It stays caught to the end, so that a reload cannot kill a node that is stopping.
			hangups := make(chan os.Signal, 1)
			signal.Notify(hangups, syscall.SIGHUP)
			o.Reloads = hangups
			if o.Logger, err = logging.logger(cmd.ErrOrStderr()); err != nil {
				return err
			}
			defer logging.queue.Flush()
			o.DroppedLogLines = logging.queue.Dropped
			if cmd.Flags().Changed("key-file") && o.KeyFile == "" {
				return usagef("--key-file is empty, which would authenticate nobody")
			}
			if err := checkShorthand(cmd, &o); err != nil {
				return err
			}
			if err := keep.setOptions(cmd, &o); err != nil {
				return err
			}
			if slices.Contains(o.Listen, defaultTarget) {
				_ = os.MkdirAll(filepath.Dir(strings.TrimPrefix(defaultTarget, "unix://")), 0o755) // if this fails, so does listening, which reports it
			}
			err = node.Run(cmd.Context(), o)
			if errors.Is(err, gnmiserver.ErrUnauthenticated) {
				return fmt.Errorf("%w: give --users or --tls-client-ca, or waive it with --allow-unauthenticated", err)
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&o.ConfigFile, "config", "", "start-up configuration `file`, in JSON or YAML")
	flags.StringVar(&o.StateDir, "state-dir", "", "`directory` for the stored configuration and the generated certificate")
	flags.StringArrayVar(&o.Listen, "listen", []string{defaultTarget}, "gNMI `address`: unix:///PATH, or HOST:PORT with TLS; may be repeated")
	flags.StringVar(&o.KeyFile, "key-file", "", "`file` with the key that the nodes share, which authenticates and encrypts their sessions")
	registerShorthand(cmd, &o.Shorthand)
	registerNodeFlags(cmd, &o.Datapath, &o.PluginDir)
	flags.BoolVar(&o.LowMemory, "low-memory", false, "take about half the memory, with smaller receive rings and one process for the bundled plugins")
	flags.StringVar(&o.Security.CertFile, "tls-cert", "", "the node's certificate, a PEM `file` (default: generated)")
	flags.StringVar(&o.Security.KeyFile, "tls-key", "", "the certificate's key, a PEM `file`")
	flags.StringVar(&o.Security.ClientCAFile, "tls-client-ca", "", "require client certificates signed by an authority in this PEM `file`")
	flags.StringVar(&o.Security.UsersFile, "users", "", "require a user from this `file`, which passwd writes")
	flags.BoolVar(&o.Security.AllowUnauthenticated, "allow-unauthenticated", false, "let anyone who reaches a TCP listener configure the node")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	keep.register(cmd)
	logging.register(cmd)
	return cmd
}

// registerNodeFlags adds the flags that a lab passes on to its nodes.
func registerNodeFlags(cmd *cobra.Command, datapath *forward.Datapath, pluginDir *string) {
	cmd.Flags().Var(datapath, "datapath", "where packets are forwarded; auto is the kernel's where eBPF is allowed")
	registerPluginDir(cmd, pluginDir)
}
