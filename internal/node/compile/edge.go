package compile

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

func checkLocalInterface(c *config.Config) error {
	name := c.Node.LocalInterface
	if name == "" {
		return nil
	}
	var problem string
	switch {
	case strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune("/:%", r) }):
		problem = `is no name for a device: use ASCII without spaces, "/", ":" and "%"`
	case slices.Contains([]string{".", "..", "all", "default"}, name) || strings.HasPrefix(name, "mrh-nos"):
		problem = "is a reserved name"
	case slices.ContainsFunc(c.Interfaces, func(in config.Interface) bool { return in.Name == name && !in.Customer }):
		problem = "is a core interface"
	case slices.ContainsFunc(c.Links, func(l fib.Link) bool { return l.Interface == name }):
		problem = "is the interface of a link"
	default:
		return nil
	}
	return at(fmt.Errorf("%q %s", name, problem), "node", "config", "local-interface")
}

// checkStaticJoins refuses a join that would get nothing.
func checkStaticJoins(c *config.Config) error {
	for _, in := range c.Interfaces {
		for _, join := range in.Membership.StaticJoins {
			var err error
			if !in.Boundary.Join.AllowsGroup(join.Group) {
				err = errors.New("the interface's boundary does not let this group be joined")
			}
			for _, source := range join.Sources {
				if err == nil && !in.Boundary.Join.AllowsSource(source) {
					err = fmt.Errorf("the interface's boundary does not let the source %s be joined", source)
				}
			}
			if err != nil {
				return at(err, "interfaces", "interface", in.Name, "membership", "static-joins", "static-join", join.Group.String())
			}
		}
	}
	return nil
}

func checkUpstream(c *config.Config, in config.Interface) error {
	switch {
	case !in.Upstream:
	case !in.Customer:
		return errors.New("only a customer interface can be upstream")
	case in.Name == c.Node.LocalInterface:
		return errors.New("the local interface leads to no router")
	case len(in.Membership.StaticJoins) > 0:
		return errors.New("an upstream interface has no static joins: put them on the interface that should get the flows")
	}
	return nil
}
