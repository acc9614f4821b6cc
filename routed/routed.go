// Package routed is the service that holds a node's identity, runs its router,
// and keeps its outbox and inbox.
package routed

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/routed/internal/archive"
	"github.com/larchmesh/larch/routed/internal/identity"
	"github.com/larchmesh/larch/routed/internal/link"
	"github.com/larchmesh/larch/services/daemon"
	"github.com/larchmesh/larch/services/rpc"
)

const (
	identityFile = "routed.key"
	storeFile    = "routed.db"
)

// Run serves until ctx ends.
func Run(ctx context.Context, env daemon.Env, settings Settings) (err error) {
	if settings, err = settings.complete(env.Protocol); err != nil {
		return err
	}
	key, store, err := openFiles(env, settings)
	if err != nil {
		return err
	}
	n, err := newNode(env, settings, key, store)
	if err != nil {
		return errors.Join(err, store.Abandon())
	}
	defer func() { err = errors.Join(err, store.Close()) }()

	syncd, err := rpc.Dial(env.RPC(), env.Addresses.Syncd)
	if err != nil {
		return fmt.Errorf("syncd: %w", err)
	}
	defer syncd.Close()
	n.syncd = link.NewSyncd(syncd, env.Bus, daemon.NewRand().Uint64()|1, env.Log, n.events)
	if env.Protocol.UsesDirectory {
		dhtd, err := rpc.Dial(env.RPC(), env.Addresses.Dhtd)
		if err != nil {
			return fmt.Errorf("dhtd: %w", err)
		}
		defer dhtd.Close()
		n.dhtd = link.NewDhtd(larchv1.NewDhtdServiceClient(dhtd), env.Log, n.events)
	}
	listener, err := rpc.Listen(env.Addresses.Routed)
	if err != nil {
		return err
	}
	n.register()

	n.start()
	env.Log.Info("routed is up", "protocol", env.Protocol.Name, "address", n.router.Address())
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return n.run(ctx) })
	group.Go(func() error { return n.server.Run(ctx, listener) })
	group.Go(func() error { return n.syncd.Run(ctx) })
	if n.dhtd != nil {
		group.Go(func() error { n.dhtd.Run(ctx); return nil })
	}
	return group.Wait()
}

func (n *node) register() {
	larchv1.RegisterRoutedServiceServer(n.server, routedService{node: n})
	larchv1.RegisterMessageServiceServer(n.server, messageService{node: n})
	larchv1.RegisterSensorServiceServer(n.server, sensorService{node: n})
	larchv1.RegisterProbeServiceServer(n.server, probeService{node: n})
	larchv1.RegisterGroupServiceServer(n.server, groupService{node: n})
	larchv1.RegisterFloodServiceServer(n.server, floodService{node: n})
}

// openFiles opens the identity and the store. The identity is made first, so a
// store without one has lost it.
func openFiles(env daemon.Env, settings Settings) (ed25519.PrivateKey, *archive.Archive, error) {
	keyPath, storePath := filepath.Join(env.DataDir, identityFile), filepath.Join(env.DataDir, storeFile)
	missing := func(path string) bool { _, err := os.Lstat(path); return errors.Is(err, fs.ErrNotExist) }
	if missing(storePath) && !missing(keyPath) {
		env.Log.Warn("the store is missing: keeping the identity, and starting with no messages", "file", storePath)
	}
	key, err := identity.Load(keyPath, missing(storePath))
	if err != nil {
		return nil, nil, err
	}
	store, err := archive.Open(archive.Config{
		Path: storePath, Protocol: env.Protocol.Name, PublicKey: key.Public().(ed25519.PublicKey),
		Retention: settings.history(), MaxUnwritten: 2 * maxOutboxLimit, Log: env.Log, Date: settings.date,
	})
	if errors.Is(err, archive.ErrOtherIdentity) {
		err = fmt.Errorf("%w: %s is damaged or another node's; restore both from one backup", err, keyPath)
	}
	return key, store, err
}
