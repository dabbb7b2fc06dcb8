//go:build !linux

package main

import (
	"errors"

	"github.com/spf13/cobra"
)

func nodeCommands() []*cobra.Command { return nil }

func labTargets(string) (map[string]string, error) { return nil, errors.New("labs need Linux") }
