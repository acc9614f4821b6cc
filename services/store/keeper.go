package store

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/larchmesh/larch/mesh"
	"github.com/larchmesh/larch/mesh/core"
)

const (
	// maxBacklogBytes bounds the saves that wait for the disk. Each counts its key,
	// its value and saveOverhead.
	maxBacklogBytes = 16 << 20
	saveOverhead    = 64
	// A disk that refuses is tried again this often.
	retryInterval = 2 * time.Second
	// ballastBytes is the room that a full disk must have to count as recovered.
	// Without it a write that fits in the store's spare pages would pass for that.
	ballastBytes = 256 << 10

	savesPrefix = "saves/"
)

var ballastKey = []byte("ballast")

var (
	// ErrFull marks a write for which the disk had no room.
	ErrFull = errors.New("the disk is full")
	// ErrUnwritable marks any other write that the disk refused.
	ErrUnwritable = errors.New("the disk is read-only or failing")
	// ErrInDoubt marks a write that can be read but may not be on disk, or that
	// left the store unreadable. Only opening the store again settles it.
	ErrInDoubt = errors.New("the disk failed in the middle of a write")
)

// A Keeper is the store of a service that runs a core. It holds the core's saves
// and its clock, writes them as seldom as it may, and rides out a disk that is
// full or read-only.
//
// Now and View are safe for concurrent use; the other methods are for the
// goroutine that runs the core.
type Keeper struct {
	*reopenable
	bucket []byte
	log    *slog.Logger
	clock  lastingClock

	backlog      map[string][]byte
	backlogBytes int
	overflowed   bool
	due          mesh.Instant
	problem      error
	failures     uint64
}

// OpenKeeper opens a store as Open does, for the core of that name. The saves of
// other cores stay as they are. On a read-only disk it opens for reading, and for
// writing as soon as it can.
func OpenKeeper(path, coreName string, log *slog.Logger, migrations ...Migration) (*Keeper, error) {
	return openKeeper(thisHost(), path, coreName, log, migrations)
}

func openKeeper(h host, path, coreName string, log *slog.Logger, migrations []Migration) (*Keeper, error) {
	opened, err := openReopenable(path, migrations)
	if err != nil {
		return nil, err
	}
	k := &Keeper{reopenable: opened, bucket: []byte(savesPrefix + coreName), log: log, backlog: make(map[string][]byte)}
	err = k.View(func(tx *bbolt.Tx) (err error) {
		k.clock, err = resumeClock(h, tx.Bucket(metaBucket).Get(clockKey))
		return err
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), k.db.Close())
	}
	k.due = k.Now()
	return k, nil
}

// Now reads the core's clock. It never goes back, ignores the date, and counts
// the time for which the service was stopped while the board stayed up.
func (k *Keeper) Now() mesh.Instant { return k.clock.now() }

// Due returns when Commit should next be called, if nothing else calls for it.
func (k *Keeper) Due() mesh.Instant { return k.due }

// Problem returns why the last Commit failed, or nil if it did not.
func (k *Keeper) Problem() error { return k.problem }

// Failures counts the Commits that have failed.
func (k *Keeper) Failures() uint64 { return k.failures }

// Unwritten reports whether any saves wait for a Commit.
func (k *Keeper) Unwritten() bool { return len(k.backlog) > 0 }

// Saved returns all that the core has saved, written or not, sorted by key.
func (k *Keeper) Saved() (saves []core.Save, err error) {
	err = k.View(func(tx *bbolt.Tx) error {
		if bucket := tx.Bucket(k.bucket); bucket != nil {
			saves = LoadSaves(bucket)
		}
		return nil
	})
	saves = slices.DeleteFunc(saves, func(save core.Save) bool { _, newer := k.backlog[save.Key]; return newer })
	saves = slices.DeleteFunc(append(saves, k.waiting()...), func(save core.Save) bool { return save.Value == nil })
	slices.SortFunc(saves, func(a, b core.Save) int { return strings.Compare(a.Key, b.Key) })
	return saves, err
}

// Save keeps saves for the next Commit. One that changes nothing costs no write.
func (k *Keeper) Save(saves []core.Save) {
	for _, save := range saves {
		if len(save.Key) == 0 || len(save.Key) > bbolt.MaxKeySize {
			k.log.Error("save dropped: its key is empty or too long", "bytes", len(save.Key))
			continue
		}
		grown := k.backlogBytes + len(save.Key) + len(save.Value) + saveOverhead
		old, waiting := k.backlog[save.Key]
		if waiting {
			grown -= len(save.Key) + len(old) + saveOverhead
		}
		switch {
		case !waiting && k.isStored(save):
		case grown <= maxBacklogBytes:
			k.backlog[save.Key], k.backlogBytes = save.Value, grown
		case !k.overflowed:
			k.overflowed = true
			k.log.Error("too much waits for the disk: further protocol state will not survive a restart", "file", k.path)
		}
	}
	if k.backlogBytes > maxBacklogBytes/2 && k.problem == nil {
		k.due = k.Now()
	}
}

func (k *Keeper) isStored(save core.Save) (same bool) {
	err := k.View(func(tx *bbolt.Tx) error {
		var stored []byte
		if bucket := tx.Bucket(k.bucket); bucket != nil {
			stored = bucket.Get([]byte(save.Key))
		}
		same = (stored == nil) == (save.Value == nil) && bytes.Equal(stored, save.Value)
		return nil
	})
	return same && err == nil
}

func (k *Keeper) waiting() (saves []core.Save) {
	for _, key := range slices.Sorted(maps.Keys(k.backlog)) {
		saves = append(saves, core.Save{Key: key, Value: k.backlog[key]})
	}
	return saves
}

// Commit writes, in one transaction, the clock, the saves that wait, the saves in
// with, and whatever write adds if it is not nil. If it fails, the saves that
// waited still wait, and the others are forgotten.
func (k *Keeper) Commit(with []core.Save, write func(*bbolt.Tx) error) error {
	return k.commit(clockLease, with, write)
}

func (k *Keeper) commit(lease time.Duration, with []core.Save, write func(*bbolt.Tx) error) error {
	if errors.Is(k.problem, ErrDamaged) || errors.Is(k.problem, ErrInDoubt) {
		k.due = mesh.Never // a write could spread the damage
		return k.problem
	}
	started, callersErr := k.Now(), error(nil)
	err := k.update(func(tx *bbolt.Tx) error {
		if write != nil {
			if callersErr = write(tx); callersErr != nil {
				return callersErr
			}
		}
		bucket, err := tx.CreateBucketIfNotExists(k.bucket)
		if err != nil {
			return err
		}
		if callersErr = ApplySaves(bucket, append(k.waiting(), with...)); callersErr != nil {
			return callersErr
		}
		meta := tx.Bucket(metaBucket)
		if k.problem != nil {
			err = meta.Put(ballastKey, make([]byte, ballastBytes))
		} else {
			err = meta.Delete(ballastKey)
		}
		return errors.Join(err, meta.Put(clockKey, k.clock.record(lease)))
	})
	if err != nil {
		k.due = k.Now().Add(retryInterval)
		if callersErr != nil && !errors.Is(err, ErrDamaged) {
			return callersErr // no fault of the disk's
		}
		if k.failures++; k.problem == nil {
			k.log.Error("cannot write the store", "file", k.path, "error", err)
		}
		k.problem = err
		return err
	}
	k.due = started.Add(writeInterval)
	if k.problem != nil {
		k.log.Info("the store can be written again", "file", k.path)
		k.due = started // to free the ballast
	}
	clear(k.backlog)
	k.backlogBytes, k.overflowed, k.problem = 0, false, nil
	return nil
}

// update runs a transaction, and names the kind of its failure.
func (k *Keeper) update(write func(*bbolt.Tx) error) error {
	err := k.makeWritable()
	if err == nil {
		id := 0
		err = guard(func() error {
			// Not Update: after a panic it reads the file again, and a second panic
			// would leave the store locked for good.
			tx, err := k.db.Begin(true)
			if err != nil {
				return err
			}
			defer func() { _ = tx.Rollback() }() // fails only if the transaction has ended
			id = tx.ID()
			if err := write(tx); err != nil {
				return err
			}
			return tx.Commit()
		})
		if err != nil && !errors.Is(err, ErrDamaged) && k.needsReopening(id) {
			return fmt.Errorf("%w (%w)", ErrInDoubt, err)
		}
	}
	// bbolt passes on some causes as text only.
	mentions := func(cause syscall.Errno) bool { return strings.Contains(err.Error(), cause.Error()) }
	switch {
	case err == nil || errors.Is(err, ErrDamaged):
		return err
	case slices.ContainsFunc([]syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG}, mentions):
		return fmt.Errorf("%w (%w)", ErrFull, err)
	default:
		return fmt.Errorf("%w (%w)", ErrUnwritable, err)
	}
}

// needsReopening reports whether a failed transaction can be read all the same,
// or has cost the store its mapping: bbolt drops the old one before it asks for
// a larger, and never asks again.
func (k *Keeper) needsReopening(failed int) (visible bool) {
	err := k.View(func(tx *bbolt.Tx) error { visible = failed != 0 && tx.ID() == failed; return nil })
	return visible || errors.Is(err, bolterrors.ErrInvalidMapping)
}

// Close writes what waits, if the disk lets it, and closes the store.
func (k *Keeper) Close() error {
	if err := k.commit(0, nil, nil); err != nil && k.Unwritten() {
		k.log.Error("stopping with protocol state unwritten", "file", k.path, "saves", len(k.backlog), "error", err)
	}
	return k.db.Close()
}

// Abandon closes the store without writing to it.
func (k *Keeper) Abandon() error { return k.db.Close() }
