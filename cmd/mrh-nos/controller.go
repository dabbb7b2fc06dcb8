package main

import (
	"context"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/base/sdnotify"
	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/ops/controller"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

type inventory = controller.Inventory[*gnmiclient.Client]

func controllerCommand() *cobra.Command {
	var (
		targets targetFlags
		logging logFlags
	)
	cmd := &cobra.Command{
		Use:   "controller TOPOLOGY",
		Short: "Configure nodes that come up empty, and move an upgraded network over",
		Long: `Watch the nodes over gNMI, until SIGTERM or Ctrl-C. A node that comes up with no
configuration gets the file's, unless the other nodes run another topology. After
an upgrade, the routes and joins that an earlier release stored are removed.

No stream needs a controller: nodes learn of failed links and joins from each
other. Nodes of earlier releases do not, and need the controller of their own
release until they are upgraded.

The file is read again when it changes, and on SIGHUP.`,
		Example: "  mrh-nos controller network.yaml --tls-ca nodes.pem --username admin",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			log, err := logging.logger(cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			defer logging.queue.Flush()
			return runController(cmd, &targets, args[0], log)
		},
	}
	targets.register(cmd)
	logging.register(cmd)
	return cmd
}

func runController(cmd *cobra.Command, targets *targetFlags, path string, log hclog.Logger) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	file := controller.NoteFile(path)
	t, nodes, err := targets.open(cmd, path)
	if err != nil {
		return err
	}
	first, updates := inventory{Topology: t, Nodes: nodes}, make(chan inventory)
	ctx, cancel := context.WithCancel(cmd.Context())
	var following sync.WaitGroup
	defer following.Wait()
	defer cancel()
	following.Go(func() {
		file.Follow(ctx, hangups, func() {
			next, err := readInventory(targets, path, nodes)
			if err != nil {
				log.Error("keeping the last good topology", "error", err)
				return
			}
			select {
			case updates <- next:
				nodes = next.Nodes
			case <-ctx.Done():
			}
		})
	})
	return controller.Run(ctx, first, updates, log, sdnotify.Ready)
}

// readInventory reads a topology again. It keeps the clients whose targets have not changed.
func readInventory(flags *targetFlags, path string, old fleet.Fleet) (inventory, error) {
	t, err := flags.file.Load(path)
	if err != nil {
		return inventory{}, err
	}
	targets, err := flags.targets(t)
	if err != nil {
		return inventory{}, err
	}
	nodes, err := flags.dial(targets)
	if err != nil {
		return inventory{}, err
	}
	for name, client := range nodes {
		if known := old[name]; known != nil && known.Target() == client.Target() {
			_ = client.Close() // it has not connected yet
			nodes[name] = known
		}
	}
	next := inventory{Topology: t, Nodes: nodes}
	if err := next.Check(); err != nil {
		nodes.CloseExcept(old)
		return inventory{}, err
	}
	return next, nil
}
