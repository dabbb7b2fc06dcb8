package pluginhost

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
	"github.com/mrh-nos/mrh-nos/internal/mrh/bundled"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// listAtOnce is how many plugins List asks at a time.
const listConcurrency = 8

// Installed is a plugin that a scheme's entry can name.
type Installed struct {
	Name string
	// Path is empty for a bundled plugin.
	Path    string
	Schemes []sdk.Info
	// Err says why the plugin cannot be used.
	Err error
}

// List returns the bundled plugins, and then by name those in the plugin
// directory. It runs each of the latter to ask for its schemes.
func (h *Host) List(ctx context.Context) ([]Installed, error) {
	files, err := h.pluginFiles()
	if err != nil {
		return nil, err
	}
	var group errgroup.Group
	group.SetLimit(listConcurrency)
	for i := range files {
		group.Go(func() error {
			files[i].Schemes, files[i].Err = h.describe(ctx, files[i].Name)
			return context.Cause(ctx)
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	var all []Installed
	for _, p := range bundled.Plugins() {
		entry := Installed{Name: p.Name}
		for _, s := range p.Schemes {
			entry.Schemes = append(entry.Schemes, s.Info())
		}
		all = append(all, entry)
	}
	return append(all, files...), nil
}

func (h *Host) pluginFiles() ([]Installed, error) {
	if h.config.Dir == "" {
		return nil, nil
	}
	entries, err := os.ReadDir(h.config.Dir)
	if err != nil {
		return nil, fmt.Errorf("plugin directory: %w", err)
	}
	var files []Installed
	for _, e := range entries {
		if name, ok := strings.CutPrefix(terminal.Safe(e.Name()), filePrefix); ok {
			files = append(files, Installed{Name: name, Path: filepath.Join(h.config.Dir, filePrefix+name)})
		}
	}
	return files, nil
}

func (h *Host) describe(ctx context.Context, name string) ([]sdk.Info, error) {
	if bundled.Has(name) {
		return nil, errors.New("a bundled plugin has the same name; rename the file")
	}
	prog, err := findProgram(h.config.Dir, name, "")
	if err != nil {
		return nil, err
	}
	declared, err := h.declarations(ctx, prog)
	var infos []sdk.Info
	for _, d := range declared {
		infos = append(infos, d.info)
	}
	return infos, err
}

// declarations takes ownership of prog, and runs it only to ask for its schemes.
func (h *Host) declarations(ctx context.Context, prog *program) ([]declaration, error) {
	plugin, err := h.acquire(ctx, prog)
	if err != nil {
		return nil, err
	}
	defer h.release(plugin)
	return plugin.declared, nil
}
