// Package archive is routed's store: messages with their indexes, the event log,
// sensor histories, and the router's saves and clock.
package archive

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"go.etcd.io/bbolt"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/store"
)

const storeIDBytes = 6

// ErrOtherIdentity marks a store that belongs with another key.
var ErrOtherIdentity = errors.New("the store was made with another identity")

// Retention says how much history is kept. It never touches the outbox.
type Retention struct {
	// Age counts from a message's last change, on the archive's own clock.
	Age      time.Duration
	Messages int64
	Bytes    int64
}

// Config says which store to open, and for whom.
type Config struct {
	Path      string
	Protocol  string
	PublicKey ed25519.PublicKey
	Retention Retention
	// MaxUnwritten bounds the changed messages that wait for the disk.
	MaxUnwritten int
	Log          *slog.Logger
	// Date gives the times that people read. Nothing else depends on it.
	Date func() time.Time
}

// An Archive is an open store. Now and the methods that only read are safe for
// concurrent use; the rest are for the goroutine that runs the router.
type Archive struct {
	config Config
	keeper *store.Keeper
	id     []byte
	head   atomic.Pointer[head]

	changed    []*larchv1.StoredMessage // unwritten, in the order of their first change
	link       *larchv1.Link            // unwritten
	overgrown  bool                     // retention has more to remove
	lastCommit mesh.Instant
}

// head is the end of the event log, as far as it is safely on disk.
type head struct {
	position
	passed chan struct{} // closed once there is a later one
}

// Open opens or creates a store.
func Open(config Config) (*Archive, error) {
	keeper, err := store.OpenKeeper(config.Path, config.Protocol, config.Log, migrations...)
	if err != nil {
		return nil, err
	}
	a := &Archive{config: config, keeper: keeper}
	if err := a.claim(); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", config.Path, err), keeper.Abandon())
	}
	return a, nil
}

// claim checks whose store it is, or marks a new one as this node's.
func (a *Archive) claim() error {
	err := a.keeper.View(func(tx *bbolt.Tx) error {
		node := tx.Bucket(nodeBucket)
		if a.id = slices.Clone(node.Get(storeIDKey)); a.id != nil && !bytes.Equal(node.Get(publicKeyKey), a.config.PublicKey) {
			return ErrOtherIdentity
		}
		end, err := lastPosition(tx)
		a.head.Store(&head{end, make(chan struct{})})
		return err
	})
	if err != nil || a.id != nil {
		return err
	}
	a.id = make([]byte, storeIDBytes)
	_, _ = rand.Read(a.id) // documented never to fail
	return a.keeper.Commit(nil, func(tx *bbolt.Tx) error {
		node := tx.Bucket(nodeBucket)
		return errors.Join(node.Put(storeIDKey, a.id), node.Put(publicKeyKey, a.config.PublicKey))
	})
}

// Close writes what waits, if the disk lets it, and closes the store.
func (a *Archive) Close() error {
	if len(a.changed) > 0 || a.link != nil {
		if _, err := a.Commit(nil, nil); err != nil {
			a.config.Log.Error("stopping with changes unwritten: those messages will be tried again", "messages", len(a.changed), "error", err)
		}
	}
	return a.keeper.Close()
}

// Abandon closes the store without writing to it.
func (a *Archive) Abandon() error { return a.keeper.Abandon() }

// Now reads the clock that routers are given.
func (a *Archive) Now() mesh.Instant { return a.keeper.Now() }

// Due returns when Commit should next be called, if nothing else calls for it.
func (a *Archive) Due() mesh.Instant {
	if a.overgrown && a.Problem() == nil {
		return min(a.keeper.Due(), a.lastCommit.Add(prunePause))
	}
	return a.keeper.Due()
}

// Problem returns why the disk refused the last Commit, or nil if it did not.
func (a *Archive) Problem() error { return a.keeper.Problem() }

// Failures counts the Commits that the disk has refused.
func (a *Archive) Failures() uint64 { return a.keeper.Failures() }

// Saved returns what this protocol's router has saved.
func (a *Archive) Saved() ([]core.Save, error) { return a.keeper.Saved() }

// Save keeps a router's saves for the next Commit.
func (a *Archive) Save(saves []core.Save) { a.keeper.Save(saves) }

// HasUnwrittenSaves reports whether any of them waits.
func (a *Archive) HasUnwrittenSaves() bool { return a.keeper.Unwritten() }

// HasUnwrittenChanges reports whether a changed message waits for a Commit.
func (a *Archive) HasUnwrittenChanges() bool { return len(a.changed) > 0 }

// Link returns the last channel known under this protocol, or nil.
func (a *Archive) Link() (link *larchv1.Link, err error) {
	err = a.keeper.View(func(tx *bbolt.Tx) error {
		record := tx.Bucket(nodeBucket).Get([]byte(linkPrefix + a.config.Protocol))
		if record == nil {
			return nil
		}
		link = new(larchv1.Link)
		return unseal(record, link)
	})
	return link, err
}

// SetLink keeps the channel for the next Commit.
func (a *Archive) SetLink(link *larchv1.Link) { a.link = link }

// Snapshot writes a copy of the store as it stands at this moment.
func (a *Archive) Snapshot(w io.Writer) error {
	return a.keeper.View(func(tx *bbolt.Tx) error {
		_, err := tx.WriteTo(w)
		return err
	})
}
