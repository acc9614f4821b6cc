// Package dhtd is the service that keeps a node's share of the location directory.
package dhtd

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"github.com/larchmesh/larch/dhtd/directory"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/services/rpc"
	"github.com/larchmesh/larch/services/store"
)

const storeFile = "dhtd.db"

// Format 1 holds nothing but the clock and the directory's saves.
var migrations = []store.Migration{store.Buckets()}

// Settings are dhtd's own. It has none: the directory takes its pace from the router.
type Settings struct{}

// Bind declares the settings and their defaults.
func (*Settings) Bind(*flag.FlagSet) {}

// Run serves until ctx ends. For a protocol without a directory it only answers
// health checks, and touches no file.
func Run(ctx context.Context, env daemon.Env, _ Settings) error {
	return serve(ctx, env, directory.New)
}

func serve(ctx context.Context, env daemon.Env, newDirectory func(core.DirectoryConfig) core.Directory) (err error) {
	server := rpc.NewServer(env.RPC())
	var s *service
	if env.Protocol.UsesDirectory {
		keeper, openErr := store.OpenKeeper(filepath.Join(env.DataDir, storeFile), env.Protocol.Name, env.Log, migrations...)
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, keeper.Close()) }()
		if s, err = newService(keeper, newDirectory); err != nil {
			return fmt.Errorf("%s: %w", storeFile, err)
		}
		larchv1.RegisterDhtdServiceServer(server, s)
	} else {
		larchv1.RegisterDhtdServiceServer(server, idleService{env: env})
	}
	listener, err := rpc.Listen(env.Addresses.Dhtd)
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return server.Run(ctx, listener) })
	if s != nil {
		group.Go(func() error { return s.run(ctx) })
	}
	return group.Wait()
}

// idleService stands in under a protocol that has no directory.
type idleService struct {
	larchv1.UnimplementedDhtdServiceServer
	env daemon.Env
}

func (s idleService) Exchange(larchv1.DhtdService_ExchangeServer) error { return s.refusal() }

func (s idleService) GetDirectoryStatus(context.Context, *larchv1.GetDirectoryStatusRequest) (*larchv1.DirectoryStatus, error) {
	return nil, s.refusal()
}

func (s idleService) refusal() error {
	advice := ""
	for _, protocol := range s.env.Protocols {
		if protocol.UsesDirectory {
			advice = "; use --protocol " + protocol.Name
		}
	}
	return core.Refuse(core.Unsupported, "", "the %s protocol has no directory%s", s.env.Protocol.Name, advice)
}
