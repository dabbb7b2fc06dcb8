package compile

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/node/routing"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

// A Backup is another way to a link's neighbor.
type Backup struct {
	// Copy is the path's first link, and the repair header.
	fib.Copy
	// Path names the nodes after this one.
	Path []string
	// Reason, if set, is why the link has no backup.
	Reason string

	// retry is set while a plugin is unavailable.
	retry bool
}

// Backups are the backup paths of a node's links. They are immutable.
type Backups struct {
	// ByLink has an entry for each link that leads somewhere. It is nil without fast reroute.
	ByLink map[fib.Port]*Backup

	settings config.FastReroute
	routes   *routing.Routes
	plugins  [2]*pluginhost.Scheme
}

func (r *Result) newBackups(routes *routing.Routes) *Backups {
	settings := r.Config.Node.FastReroute
	return &Backups{settings: settings, routes: routes, plugins: [2]*pluginhost.Scheme{r.plugin(settings.Scheme), r.plugin(settings.FallbackScheme)}}
}

// HasBackups reports whether old is up to date for these routes. Backups that wait for a plugin may still be
// worth encoding again.
func (r *Result) HasBackups(old *Backups, routes *routing.Routes) bool {
	now := r.newBackups(routes)
	return old.settings == now.settings && (!now.settings.Enabled || old.plugins == now.plugins &&
		old.routes.Self == routes.Self && old.routes.Topology == routes.Topology && old.routes.Tables.SameLinks(routes.Tables))
}

// EncodeBackups never fails: a link without a backup must not hold up any other change.
func (r *Result) EncodeBackups(ctx context.Context, routes *routing.Routes) *Backups {
	all := r.newBackups(routes)
	if !all.settings.Enabled {
		return all
	}
	all.ByLink = map[fib.Port]*Backup{}
	var waiting []*Backup
	var paths []*sdk.Node
	for _, port := range routes.Tables.Ports() {
		l := routes.Tables.Link(port)
		if l.Number == 0 {
			continue
		}
		b := new(Backup)
		all.ByLink[port] = b
		if path, err := backupPath(l, routes); err != nil {
			b.Reason = err.Error()
		} else {
			waiting, paths = append(waiting, b), append(paths, path)
		}
	}
	for _, name := range slices.Compact([]string{all.settings.Scheme, all.settings.FallbackScheme}) {
		waiting, paths = r.encodeBackups(ctx, name, routes.Tables, waiting, paths)
	}
	return all
}

func (r *Result) plugin(scheme string) *pluginhost.Scheme {
	if s := r.Scheme(scheme); s != nil {
		return s.Plugin
	}
	return nil
}

// WaitForPlugin reports whether encoding them again may succeed although nothing has changed.
func (all *Backups) WaitForPlugin() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(all.ByLink)), func(b *Backup) bool { return b.retry })
}

func backupPath(l fib.Link, routes *routing.Routes) (*sdk.Node, error) {
	if l.Encapsulation != fib.EncapMRH {
		return nil, errors.New("the link carries no MRH")
	}
	path, err := routes.Backup(routes.Self, l.Number)
	if err == nil && l.NeighborIndex != 0 && path.Egresses()[0].Index != l.NeighborIndex {
		return nil, errors.New("the link leads to another node in the domain")
	}
	return path, err
}

// encodeBackups has one scheme encode the paths, and returns those that it could not.
func (r *Result) encodeBackups(ctx context.Context, scheme string, tables *fib.Tables, backups []*Backup, paths []*sdk.Node) (failed []*Backup, failedPaths []*sdk.Node) {
	var (
		encodings []pluginhost.Encoding
		callErr   error
	)
	plugin := r.plugin(scheme)
	switch {
	case len(paths) == 0:
	case plugin == nil:
		callErr = errors.New("does not run")
	case plugin.Info().NeedsNIFT:
		callErr = errors.New("cannot follow an explicit path")
	default:
		encodings, callErr = plugin.Encode(ctx, paths)
	}
	for i, b := range backups {
		err := callErr
		if err == nil {
			b.Copy, err = r.checkBackup(encodings[i], paths[i], plugin.Settings(), tables)
		}
		if err != nil {
			b.Reason = strings.TrimPrefix(fmt.Sprintf("%s; scheme %s: %v", b.Reason, scheme, err), "; ")
			b.retry = b.retry || errors.Is(err, pluginhost.ErrUnavailable)
			failed, failedPaths = append(failed, b), append(failedPaths, paths[i])
			continue
		}
		b.Reason, b.retry = "", false
		for n := paths[i]; len(n.Branches) > 0; n = n.Branches[0].To {
			b.Path = append(b.Path, n.Branches[0].To.Name)
		}
	}
	return failed, failedPaths
}

func (r *Result) checkBackup(e pluginhost.Encoding, path *sdk.Node, s sdk.Settings, tables *fib.Tables) (fib.Copy, error) {
	if e.Err != nil {
		return fib.Copy{}, e.Err
	}
	s.HeaderBudget = min(s.HeaderBudget, r.Config.Node.FastReroute.HeaderBudget)
	copies, err := tables.CheckEncoding(e.Copies, s)
	if err != nil {
		return fib.Copy{}, err
	}
	if len(copies) != 1 || len(copies[0].Header) == 0 || copies[0].Port != fib.Port(path.Branches[0].Link.Number) {
		return fib.Copy{}, errors.New("the path was not encoded as one header on its first link")
	}
	return copies[0], nil
}
