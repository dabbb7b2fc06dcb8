package client

import (
	"context"
	"crypto/tls"
	"net"
	"sync/atomic"

	"google.golang.org/grpc/credentials"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
)

// reloadingTLS reads the files for each handshake, so that a client that runs for longer than its
// certificate uses the renewed one. While a file is bad, the last good ones stay in use.
type reloadingTLS struct {
	credentials.TransportCredentials
	options  Options
	lastGood *atomic.Pointer[tls.Config]
}

func newReloadingTLS(o Options) (reloadingTLS, error) {
	config, err := o.readTLS()
	if err != nil {
		return reloadingTLS{}, err
	}
	r := reloadingTLS{credentials.NewTLS(config), o, new(atomic.Pointer[tls.Config])}
	r.lastGood.Store(config)
	return r, nil
}

func (r reloadingTLS) ClientHandshake(ctx context.Context, authority string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	if config, err := r.options.readTLS(); err == nil {
		r.lastGood.Store(config)
	}
	return credentials.NewTLS(r.lastGood.Load()).ClientHandshake(ctx, authority, raw)
}

func (r reloadingTLS) Clone() credentials.TransportCredentials { return r }

func (o Options) readTLS() (config *tls.Config, err error) {
	config = &tls.Config{InsecureSkipVerify: o.SkipVerify, MinVersion: tls.VersionTLS12}
	if o.CAFile != "" {
		if config.RootCAs, err = auth.ReadCAs(o.CAFile); err != nil {
			return nil, err
		}
	}
	if o.CertFile != "" || o.KeyFile != "" {
		pair, err := auth.ReadKeyPair(o.CertFile, o.KeyFile)
		if err != nil {
			return nil, err
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
