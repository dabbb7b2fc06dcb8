//go:build linux

package forward

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/mrh-nos/mrh-nos/fib"
	"github.com/mrh-nos/mrh-nos/internal/pluginhost"
)

// PluginScheme returns the Scheme that asks a plugin, and checks each answer
// against the tables that the plugin was given.
func PluginScheme(name string, routingType uint8, f *pluginhost.Forwarder, tables *fib.Tables, log hclog.Logger) *Scheme {
	logLimit := rate.NewLimiter(rate.Every(10*time.Second), 1)
	decide := func(ctx context.Context, headers [][]byte) ([]fib.Decision, error) {
		answers, err := f.Forward(ctx, headers)
		if err != nil {
			return nil, err
		}
		decisions := make([]fib.Decision, len(answers))
		for i, a := range answers {
			d, drop, cause := &decisions[i], fib.DropMalformedHeader, a.Err
			if cause == nil || errors.Is(cause, pluginhost.ErrBadAnswer) {
				drop = fib.DropBadPluginAnswer
			}
			if cause == nil {
				*d, cause = tables.CheckDecision(a.Decision, routingType)
			}
			if cause != nil {
				d.Drop = drop
				if logLimit.Allow() {
					log.Warn("dropping a packet", "scheme", name, "reason", drop, "cause", cause, "header", hclog.Fmt("%x", headers[i]))
				}
			}
		}
		return decisions, nil
	}
	return &Scheme{Name: name, RoutingType: routingType, Decide: decide}
}

func reasonFor(err error) fib.Drop {
	if errors.Is(err, pluginhost.ErrBadAnswer) {
		return fib.DropBadPluginAnswer
	}
	return fib.DropPluginUnavailable
}
