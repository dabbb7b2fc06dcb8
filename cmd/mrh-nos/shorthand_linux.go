package main

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/node"
)

func registerShorthand(cmd *cobra.Command, s *node.Shorthand) {
	flags := cmd.Flags()
	flags.StringSliceVar(&s.Core, "core", nil, "find other nodes on these devices: `names` or quoted patterns, such as 'eth[12]'")
	flags.StringSliceVar(&s.Customer, "customer", nil, "serve the hosts on these devices: `names` or quoted patterns, such as 'br*'")
	flags.StringSliceVar(&s.Upstream, "upstream", nil, "be an IGMP and MLD proxy toward another network's router on these devices: `names` or quoted patterns")
	flags.StringSliceVar(&s.Peers, "peer", nil, "make a link over UDP to the node at `HOST[:PORT]`; may be repeated")
	flags.BoolVar(&s.AcceptPeers, "accept-peers", false, "make a link to any node that has the key and names this one with --peer")
	flags.Uint16Var(&s.PeerPort, "peer-port", 0, fmt.Sprintf("this node's UDP `port` for peers (default %d)", config.DefaultPeerPort))
	flags.StringVar(&s.LocalInterface, "local-interface", "", "create a device of this `name`, through which this machine's programs send and receive")
	flags.StringVar(&s.Name, "name", "", "the node's `name` (default: the configured one, or the host's)")
}

func checkShorthand(cmd *cobra.Command, o *node.Options) error {
	s := &o.Shorthand
	for flag, values := range map[string][]string{"core": s.Core, "customer": s.Customer, "upstream": s.Upstream, "peer": s.Peers, "name": {s.Name}, "local-interface": {s.LocalInterface}} {
		if cmd.Flags().Changed(flag) && (len(values) == 0 || slices.Contains(values, "")) {
			return usagef("--%s is empty", flag)
		}
	}
	for _, names := range [][]string{s.Core, s.Customer, s.Upstream} {
		for i, name := range names {
			if _, err := path.Match(name, ""); err != nil || strings.ContainsAny(name, "/: \t") {
				return usagef("%q is neither a device's name nor a pattern", name)
			}
			if name == datatree.Wildcard { // which means every entry in a gNMI path
				names[i] = "?*"
			}
		}
	}
	for _, name := range s.Upstream {
		if slices.Contains(s.Core, name) || slices.Contains(s.Customer, name) {
			return usagef("%q cannot be both --upstream and --core or --customer", name)
		}
	}
	for _, name := range s.Core {
		if slices.Contains(s.Customer, name) {
			return usagef("%q cannot be both --core and --customer", name)
		}
	}
	for _, peer := range s.Peers {
		if _, _, err := config.SplitPeer(peer); err != nil {
			return usagef("--peer: %v", err)
		}
	}
	if cmd.Flags().Changed("peer-port") && s.PeerPort == 0 {
		return usagef("--peer-port must be from 1 to 65535")
	}
	if s.HasNeighbors() && o.KeyFile == "" {
		return usagef("each of --core, --peer and --accept-peers needs --key-file, so that only your nodes can join; make a key with: head -c 32 /dev/urandom | base64 > key")
	}
	return nil
}
