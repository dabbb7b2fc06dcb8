package main

import (
	"cmp"
	"fmt"
	"maps"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// offlineFlags are the flags of every offline command.
type offlineFlags struct {
	file      topologyFlags
	pluginDir string
	json      bool
}

func (f *offlineFlags) register(cmd *cobra.Command) {
	registerPluginDir(cmd, &f.pluginDir)
	registerJSON(cmd, &f.json)
}

func (f *offlineFlags) print(cmd *cobra.Command, result interface{ Text() string }) error {
	return printResult(cmd, result, f.json)
}

// A workspace is what an offline command works with. Without a topology, it has no network.
type workspace struct {
	topology *topology.Topology
	network  *offline.Network
	host     *pluginhost.Host
	catalog  *offline.Catalog
	progress *progressLine
}

func (f *offlineFlags) open(cmd *cobra.Command, topologyFile *string) (*workspace, error) {
	if topologyFile == nil {
		return f.newWorkspace(cmd, &topology.Topology{})
	}
	t, err := f.file.load(cmd, *topologyFile)
	if err != nil {
		return nil, err
	}
	return f.newWorkspace(cmd, t)
}

func (f *offlineFlags) newWorkspace(cmd *cobra.Command, t *topology.Topology) (w *workspace, err error) {
	w = &workspace{topology: t, progress: newProgressLine(cmd.ErrOrStderr())}
	if len(t.Nodes) > 0 {
		if w.network, err = offline.NewNetwork(w.topology); err != nil {
			return nil, err
		}
		w.network.Progress = w.progress.show
	}
	if w.host, err = pluginhost.New(pluginhost.Config{Dir: f.pluginDir}); err != nil {
		return nil, err
	}
	if w.catalog, err = offline.NewCatalog(cmd.Context(), w.host, w.topology.Schemes); err != nil {
		w.close()
		return nil, err
	}
	printWarnings(cmd, w.catalog.Warnings)
	return w, nil
}

func (w *workspace) close() {
	w.progress.clear()
	w.host.Close()
}

// treeFlags choose a tree, and how it is encoded.
type treeFlags struct {
	offlineFlags
	name, ingress, scheme string
	egresses              []string
	options               optionsFlag
	budget                budgetFlag
}

func (f *treeFlags) register(cmd *cobra.Command, schemeUsage string) {
	f.offlineFlags.register(cmd)
	f.file.register(cmd)
	f.options = optionsFlag{}
	flags := cmd.Flags()
	flags.StringVar(&f.name, "tree", "", "`name` of a tree in the topology (default: its only one)")
	flags.StringVar(&f.ingress, "ingress", "", "`node` at which the tree starts")
	flags.StringArrayVar(&f.egresses, "egresses", nil, "comma-separated `nodes` that deliver, or all for every other edge node")
	flags.StringVar(&f.scheme, "scheme", "", schemeUsage)
	flags.Var(f.options, "option", "an option of the scheme; may be repeated")
	flags.Var(&f.budget, "header-budget", "longest header that the ingress may send; a larger tree is split over packets")
}

const treeSchemeUsage = "`name` of the scheme (default: the tree's, else " + bundled.DefaultScheme + ")"

func (f *treeFlags) given() bool { return f.name != "" || f.ingress != "" || f.egresses != nil }

// settings returns a scheme's entry, overridden by the flags.
func (f *treeFlags) settings(entry config.Scheme) config.Scheme {
	options := map[string]string{}
	maps.Copy(options, entry.Options)
	maps.Copy(options, f.options)
	entry.Options, entry.HeaderBudget = options, cmp.Or(int(f.budget), entry.HeaderBudget)
	return entry
}

// openScheme starts the scheme that --scheme names, or else the fallback.
func (f *treeFlags) openScheme(cmd *cobra.Command, w *workspace, fallback string) (*offline.Scheme, error) {
	entry, err := w.catalog.Entry(cmp.Or(f.scheme, fallback))
	if err != nil {
		return nil, err
	}
	return w.network.Open(cmd.Context(), w.host, f.settings(entry))
}

// optionsFlag collects KEY=VALUE pairs. A value may hold commas.
type optionsFlag map[string]string

func (optionsFlag) Type() string   { return "KEY=VALUE" }
func (optionsFlag) String() string { return "" }

func (o optionsFlag) Set(text string) error {
	key, value, ok := strings.Cut(text, "=")
	if !ok || key == "" {
		return fmt.Errorf("expected %s", o.Type())
	}
	o[key] = value
	return nil
}

type budgetFlag int

func (*budgetFlag) Type() string     { return "bytes" }
func (b *budgetFlag) String() string { return strconv.Itoa(int(*b)) }

func (b *budgetFlag) Set(text string) error {
	n, err := strconv.Atoi(text)
	if err != nil || n < sdk.HeaderUnit || n > sdk.MaxHeaderLen {
		return fmt.Errorf("expected a number from %d to %d", sdk.HeaderUnit, sdk.MaxHeaderLen)
	}
	*b = budgetFlag(n)
	return nil
}

func offlineCommands() []*cobra.Command {
	return []*cobra.Command{encodeCommand(), traceCommand(), compareCommand(), decodeCommand(), convertCommand(), validateCommand(), pluginCommand(), passwdCommand()}
}
