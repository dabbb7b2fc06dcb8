//go:build !linux

package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
)

func nodeCommands() []*cobra.Command { return nil }

var errNoLabs = errors.New("labs need Linux")

func labTargets(string) (map[string]string, error) { return nil, errNoLabs }

func labLocations(string) (map[string]topology.Location, error) { return nil, errNoLabs }
