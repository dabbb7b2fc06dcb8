//go:build linux

package node

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/node/flows"
	"github.com/mrh-nos/mrh-nos/internal/node/membership"
)

const (
	groupFileName    = "groups.json"
	groupFileVersion = 1
	maxGroupFile     = 256 << 20
	// The pause after a write is savePauseFactor times as long as the write took, and at least minSavePause. So
	// a burst of joins is written once, and a long list seldom.
	minSavePause, savePauseFactor = 20 * time.Millisecond, 100
)

// learnedGroups are the filters that hosts have reported, by interface and group.
type learnedGroups map[string]map[netip.Addr]membership.Filter

// A groupFile carries the joined groups across a restart.
type groupFile struct {
	path    string // empty if there is no directory for it
	changes chan struct{}
	// restored is set only while the first configuration is being activated.
	restored learnedGroups
}

type savedGroups struct {
	Version int    `json:"version"`
	Boot    string `json:"boot-id"`
	// Expires counts from the boot, so setting the clock does not move it.
	Expires time.Duration `json:"expires-ns"`
	savedJoins
}

// savedJoins are the joins of this node's hosts, and its flows with the egresses that have joined them.
type savedJoins struct {
	Interfaces learnedGroups `json:"interfaces"`
	Flows      []flows.Saved `json:"flows,omitempty"`
}

func bootAndUptime() (id string, uptime time.Duration, err error) {
	var now unix.Timespec
	text, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	err = errors.Join(err, unix.ClockGettime(unix.CLOCK_BOOTTIME, &now))
	return strings.TrimSpace(string(text)), time.Duration(now.Nano()), err
}

// read returns no groups if the file is absent or out of date.
func (f *groupFile) read() (savedJoins, error) {
	data, err := textfile.Read(f.path, maxGroupFile)
	if errors.Is(err, fs.ErrNotExist) {
		return savedJoins{}, nil
	} else if err != nil {
		return savedJoins{}, err
	}
	var saved savedGroups
	if err := json.Unmarshal(data, &saved); err != nil {
		return savedJoins{}, err
	}
	if saved.Version != groupFileVersion {
		return savedJoins{}, fmt.Errorf("it has version %d, and this release reads %d", saved.Version, groupFileVersion)
	}
	boot, uptime, err := bootAndUptime()
	if err != nil || saved.Boot != boot || saved.Expires < uptime {
		return savedJoins{}, err
	}
	return saved.savedJoins, nil
}

// write does not sync, because read ignores the file after a reboot anyway.
func (f *groupFile) write(kept savedJoins, validFor time.Duration) error {
	if len(kept.Interfaces)+len(kept.Flows) == 0 {
		f.remove()
		return nil
	}
	boot, uptime, err := bootAndUptime()
	if err != nil {
		return err
	}
	data, err := json.Marshal(savedGroups{groupFileVersion, boot, uptime + validFor, kept})
	if err != nil {
		return err
	}
	if err := os.WriteFile(f.path+".new", data, 0o600); err != nil {
		return err
	}
	return os.Rename(f.path+".new", f.path)
}

func (f *groupFile) remove() {
	_ = os.Remove(f.path) // it may be absent, and expires in any case
}

func (f *groupFile) noteChange() {
	select {
	case f.changes <- struct{}{}:
	default:
	}
}

// keep keeps the file up to date until ctx ends, and renews its expiry so that it stays valid for at least
// keepFor after the process ends.
func (f *groupFile) keep(ctx context.Context, keepFor time.Duration, log hclog.Logger, current func() savedJoins) {
	if f.path == "" {
		log.Warn("without --state-dir or $RUNTIME_DIRECTORY, a restart forgets the joined groups")
		return
	}
	renewal := keepFor / 4
	warn := rate.Sometimes{Interval: time.Minute}
	save := func() {
		if err := f.write(current(), keepFor+renewal); err != nil {
			warn.Do(func() { log.Warn("cannot save the joined groups for a restart", "error", err) })
		}
	}
	defer save()
	for ctx.Err() == nil {
		began := time.Now()
		save()
		due := time.After(renewal)
		select {
		case <-ctx.Done():
		case <-time.After(min(renewal, max(minSavePause, savePauseFactor*time.Since(began)))):
		}
		select {
		case <-ctx.Done():
		case <-f.changes:
		case <-due:
		}
	}
}

// savedJoins may be called from any goroutine.
func (l *loop) savedJoins() savedJoins {
	saved := savedJoins{Interfaces: learnedGroups{}, Flows: l.flows.Save()}
	for name, q := range l.now.Load().queriers {
		if groups := q.Learned(); len(groups) > 0 {
			saved.Interfaces[name] = groups
		}
	}
	// Save each flow's joined egresses. The next process sends to them until it has learned their joins itself.
	for i, f := range saved.Flows {
		if t, isOwn := l.trees.Match(f.Flow); isOwn {
			saved.Flows[i].Joined = slices.DeleteFunc(slices.Clone(t.Egresses), func(name string) bool { return slices.Contains(t.Of.Egresses, name) })
		}
	}
	return saved
}
