package main

import (
	"cmp"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	gnmiclient "github.com/mrh-nos/mrh-nos/internal/gnmi/client"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/fleet"
)

const (
	defaultTarget    = "unix:///run/mrh-nos/gnmi.sock"
	defaultLab       = "default"
	passwordVariable = "MRH_NOS_PASSWORD"
)

// targetFlags say where running nodes are, and how to log in to them.
type targetFlags struct {
	lab     string
	options gnmiclient.Options
	file    topologyFlags
}

func (f *targetFlags) register(cmd *cobra.Command) {
	f.file.register(cmd)
	flags := cmd.PersistentFlags()
	flags.StringVar(&f.lab, "lab", "", "`name` of the lab that the nodes run in")
	flags.StringVar(&f.options.CAFile, "tls-ca", "", "PEM `file` of the nodes' certificates, or of their authority")
	flags.BoolVar(&f.options.SkipVerify, "skip-verify", false, "trust any certificate")
	flags.StringVar(&f.options.CertFile, "tls-cert", "", "client certificate, a PEM `file`")
	flags.StringVar(&f.options.KeyFile, "tls-key", "", "the certificate's key, a PEM `file`")
	flags.StringVar(&f.options.Username, "username", "", "log in as this `user`, with the password in $"+passwordVariable)
}

// targets returns the lab's nodes if a lab is named or there is no topology, else the topology's.
func (f *targetFlags) targets(t *topology.Topology) (map[string]string, error) {
	if f.lab != "" || t == nil {
		return labTargets(cmp.Or(f.lab, defaultLab))
	}
	return fleet.Targets(t)
}

func (f *targetFlags) dial(targets map[string]string) (fleet.Fleet, error) {
	if f.options.Username != "" {
		if f.options.Password = os.Getenv(passwordVariable); f.options.Password == "" {
			return nil, fmt.Errorf("--username needs the password in $%s", passwordVariable)
		}
	}
	return fleet.Dial(targets, f.options)
}

// open reads a topology, unless the file name is empty, and dials the nodes.
func (f *targetFlags) open(cmd *cobra.Command, file string) (t *topology.Topology, nodes fleet.Fleet, err error) {
	if file != "" {
		if t, err = f.file.load(cmd, file); err != nil {
			return nil, nil, err
		}
	}
	targets, err := f.targets(t)
	if err != nil {
		return nil, nil, err
	}
	nodes, err = f.dial(targets)
	return t, nodes, err
}
