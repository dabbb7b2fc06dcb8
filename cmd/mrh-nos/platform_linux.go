package main

import (
	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/lab"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

func nodeCommands() []*cobra.Command {
	return []*cobra.Command{demoCommand(), labCommand(), runCommand(), stopForwardingCommand()}
}

func labTargets(name string) (map[string]string, error) {
	l, err := lab.Find(name)
	if err != nil {
		return nil, err
	}
	return l.Targets(), nil
}

func labLocations(name string) (map[string]topology.Location, error) {
	l, err := lab.Find(name)
	if err != nil {
		return nil, err
	}
	return l.Locations, nil
}
