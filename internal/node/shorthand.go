//go:build linux

package node

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"

	"github.com/hashicorp/go-hclog"

	"github.com/mrh-nos/mrh-nos/internal/base/atomicfile"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

// shorthandFileName holds the flags of the last start, so that the next start can undo the settings of flags
// that are no longer given.
const shorthandFileName = "flags.json"

// Shorthand is the flags that stand for leaves of the model.
type Shorthand struct {
	Name           string   `json:"name,omitzero"`
	LocalInterface string   `json:"local-interface,omitzero"`
	Core           []string `json:"core,omitzero"`
	Customer       []string `json:"customer,omitzero"`
	Upstream       []string `json:"upstream,omitzero"`
	Peers          []string `json:"peers,omitzero"`
	AcceptPeers    bool     `json:"accept-peers,omitzero"`
	PeerPort       uint16   `json:"peer-port,omitzero"`
}

// HasNeighbors reports whether the flags have the node look for others, which takes a key.
func (s Shorthand) HasNeighbors() bool { return len(s.Core)+len(s.Peers) > 0 || s.AcceptPeers }

func (s Shorthand) hasInterfaces() bool {
	return s.HasNeighbors() || len(s.Customer)+len(s.Upstream) > 0 || s.LocalInterface != ""
}

func (s Shorthand) isEmpty() bool { return !s.hasInterfaces() && s.Name == "" && s.PeerPort == 0 }

// An edit collects changes of a configuration, and its first error.
type edit struct {
	*datatree.Editor
	err error
}

func (e *edit) set(value string, path ...string) {
	at := yangconv.Path(path...)
	text, _ := json.Marshal(value) // a string cannot fail
	leaf, err := at.End(yangconv.Schema()).ParseJSON(at, text, datatree.FromFile)
	if err == nil {
		e.Update(at, leaf)
	} else if e.err == nil {
		e.err = fmt.Errorf("%s: %w", at, err)
	}
}

// setLiteral is like set, but for a number or a boolean that is known to be valid.
func (e *edit) setLiteral(text string, path ...string) {
	at := yangconv.Path(path...)
	e.Update(at, at.End(yangconv.Schema()).NewLeaf(text))
}

func (e *edit) enable(path ...string) { e.setLiteral("true", path...) }

// apply returns a configuration that says what the flags say. It keeps all else, such as what Sets have added.
func (s Shorthand) apply(data *datatree.Node, stateDir string, log hclog.Logger) (*datatree.Node, error) {
	if s.isEmpty() {
		return data, nil
	}
	c, err := new(yangconv.Decoder).Decode(data)
	if err != nil {
		return nil, err
	}
	e := &edit{Editor: datatree.Edit(data)}
	var earlier Shorthand
	if stateDir != "" {
		if err := readJSON(filepath.Join(stateDir, shorthandFileName), &earlier); err != nil {
			log.Warn("cannot read the flags of the last start, so their settings stay", "error", err)
		}
	}
	for _, name := range slices.Concat(earlier.Core, earlier.Customer, earlier.Upstream) {
		if !slices.Contains(slices.Concat(s.Core, s.Customer, s.Upstream), name) {
			e.Delete(yangconv.Path("interfaces", "interface", name))
		}
	}
	for leaf, values := range map[string][2]string{"name": {earlier.Name, s.Name}, "local-interface": {earlier.LocalInterface, s.LocalInterface}} {
		if values[1] != "" {
			e.set(values[1], "node", "config", leaf)
		} else if values[0] != "" {
			e.Delete(yangconv.Path("node", "config", leaf))
		}
	}
	e.setPeering(earlier, s)
	e.addInterfaces(c, s.Core, "core")
	e.addInterfaces(c, slices.Concat(s.Customer, s.Upstream), "customer")
	for _, name := range earlier.Upstream {
		e.Delete(yangconv.Path("interfaces", "interface", name, "config", "upstream"))
	}
	for _, name := range s.Upstream {
		e.enable("interfaces", "interface", name, "config", "upstream")
	}
	if !c.Node.Discovery.Enabled && (s.HasNeighbors() || s.hasInterfaces() && !c.Node.Address.IsValid()) {
		e.addDefaults(c)
	}
	if data != nil {
		datatree.Diff(data, e.Root(), func(at datatree.Path, before, after *datatree.Node) bool {
			inside := before != nil && after != nil && !after.Schema().IsLeaf()
			if !inside {
				log.Info("the flags change the configuration", "path", at.String(), "from", before.String(), "to", after.String())
			}
			return inside
		})
	}
	return e.Root(), e.err
}

func (e *edit) setPeering(earlier, s Shorthand) {
	for _, name := range earlier.Peers {
		e.Delete(yangconv.Path("peering", "peers", "peer", name))
	}
	for _, name := range s.Peers {
		e.set(name, "peering", "peers", "peer", name, "config", "address")
	}
	if s.AcceptPeers {
		e.enable("peering", "config", "accept")
	} else if earlier.AcceptPeers {
		e.Delete(yangconv.Path("peering", "config", "accept"))
	}
	if s.PeerPort != 0 {
		e.setLiteral(fmt.Sprint(s.PeerPort), "peering", "config", "port")
	} else if earlier.PeerPort != 0 {
		e.Delete(yangconv.Path("peering", "config", "port"))
	}
}

func (e *edit) addInterfaces(c *config.Config, names []string, role string) {
	for _, name := range names {
		if i := slices.IndexFunc(c.Interfaces, named(name)); i >= 0 && c.Interfaces[i].Customer == (role == "customer") {
			continue
		}
		e.Delete(yangconv.Path("interfaces", "interface", name))
		e.set(name, "interfaces", "interface", name, "config", "name")
		if e.set(role, "interfaces", "interface", name, "config", "role"); !config.IsPattern(name) {
			e.enable("interfaces", "interface", name, "config", "may-be-absent")
		}
		if role == "customer" {
			e.enable("interfaces", "interface", name, "membership", "config", "enabled")
		}
	}
}

// addDefaults makes the node find the others, and carry every group from any sender.
func (e *edit) addDefaults(c *config.Config) {
	e.enable("node", "discovery", "config", "enabled")
	e.enable("node", "discovery", "bfd", "config", "enabled")
	// With the model's default of 100 ms, an idle node would cost a fifth more, and would give up a link across
	// the Internet too soon.
	e.setLiteral("200", "node", "discovery", "bfd", "config", "interval")
	e.enable("node", "fast-reroute", "config", "enabled")
	for name, groups := range map[string]string{"all-ipv4": "224.0.0.0/4", "all-ipv6": "ff00::/8"} {
		if !slices.ContainsFunc(c.Trees, func(t *config.Tree) bool {
			return t.Name == name || t.Group == netip.MustParsePrefix(groups) && !t.Source.IsValid()
		}) {
			e.set(groups, "trees", "tree", name, "config", "group")
			e.set(string(config.EgressesDynamic), "trees", "tree", name, "config", "egress-mode")
		}
	}
}

func (s Shorthand) remember(stateDir string, log hclog.Logger) {
	if s.isEmpty() || stateDir == "" {
		return
	}
	data, _ := json.Marshal(s) // strings cannot fail
	if err := atomicfile.Write(filepath.Join(stateDir, shorthandFileName), data); err != nil {
		log.Warn("cannot store the flags, so the next start cannot take back their settings", "error", err)
	}
}
