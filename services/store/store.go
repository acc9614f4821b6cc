// Package store opens the services' bbolt files, each with a format version,
// and writes small files so that a power cut leaves them whole.
package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/bits"
	"os"
	"slices"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"

	"github.com/larchmesh/larch/mesh/core"
)

const (
	lockTimeout = 2 * time.Second
	// mapHeadroom is address space to grow into: 1 GiB, or 16 MiB on a 32-bit
	// board. A write that outgrows it must wait for every reader.
	mapHeadroom = 16 << 20 << (6 * (bits.UintSize / 64))
	growthStep  = 256 << 10
	// firstTransaction is that of a file which bbolt has only just made.
	firstTransaction = 1
)

var (
	metaBucket = []byte("meta")
	versionKey = []byte("format")
)

// ErrNewerFormat marks a store that a later release wrote.
var ErrNewerFormat = errors.New("written by a newer release of Larch")

// A Migration takes a store from one format version to the next. The first
// makes version 1 out of an empty file. Once released, none may change.
type Migration func(*bbolt.Tx) error

// Open opens or creates a store, and brings it to version len(migrations) in one
// transaction. A newer or damaged store is reported and left untouched.
func Open(path string, migrations ...Migration) (*bbolt.DB, error) {
	return open(path, false, migrations)
}

func open(path string, readOnly bool, migrations []Migration) (*bbolt.DB, error) {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) && !readOnly {
		if err = create(path); err == nil {
			info, err = os.Stat(path)
		}
	}
	var db *bbolt.DB
	if err == nil {
		db, err = openBolt(path, info.Size(), readOnly)
	}
	if err == nil {
		if err = guard(func() error { return migrate(db, migrations) }); err != nil {
			err = errors.Join(err, db.Close())
		}
	}
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("%s is in use: is another Larch running on this data folder?", path)
	case errors.Is(err, ErrDamaged):
		return nil, fmt.Errorf("%s: %w; restore a backup, or move the file away to start without it", path, err)
	case err != nil:
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	return db, nil
}

// create puts an empty store in place in one step, so that a file cut short is
// always damage and never a first start that was interrupted.
func create(path string) error {
	err := writeVia(path, nil, nil, func(from, to string) error {
		db, err := bbolt.Open(from, 0o600, nil)
		if err != nil {
			return err
		}
		if err := db.Close(); err != nil {
			return err
		}
		return os.Link(from, to)
	})
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}

// openBolt checks a store while it is open for reading only. To open one for
// writing bbolt loads its list of free pages, and believes the length.
func openBolt(path string, size int64, readOnly bool) (*bbolt.DB, error) {
	db, file, err := openUnchecked(path, size, true)
	if err != nil {
		return nil, err
	}
	err = guard(func() error { return db.View(func(tx *bbolt.Tx) error { return check(tx, file) }) })
	if err == nil && readOnly {
		return db, nil
	}
	if err := errors.Join(err, db.Close()); err != nil {
		return nil, err
	}
	db, _, err = openUnchecked(path, size, false)
	return db, err
}

func openUnchecked(path string, size int64, readOnly bool) (db *bbolt.DB, file *os.File, err error) {
	if size == 0 {
		return nil, nil, fmt.Errorf("%w (it is empty)", ErrDamaged)
	}
	options := &bbolt.Options{
		Timeout: lockTimeout, FreelistType: bbolt.FreelistMapType, ReadOnly: readOnly,
		InitialMmapSize: int(min(size+mapHeadroom, math.MaxInt)),
		OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
			file, err = os.OpenFile(name, flag, mode)
			return file, err
		},
	}
	returned := false
	err = guard(func() (err error) {
		db, err = bbolt.Open(path, 0o600, options)
		returned = true
		return err
	})
	if !returned {
		// bbolt's mapping outlives its panic, and would keep the lock.
		return nil, nil, errors.Join(err, unix.Flock(int(file.Fd()), unix.LOCK_UN), file.Close())
	}
	if _, system := errors.AsType[syscall.Errno](err); system || errors.Is(err, bolterrors.ErrTimeout) {
		return nil, nil, err
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%w (%w)", ErrDamaged, err)
	}
	db.AllocSize = growthStep
	return db, file, nil
}

func migrate(db *bbolt.DB, migrations []Migration) error {
	var version uint64
	err := db.View(func(tx *bbolt.Tx) error {
		// A small store is one page, which a single wrong byte can empty.
		if first, _ := tx.Cursor().First(); first == nil && tx.ID() <= firstTransaction {
			return nil
		}
		meta := tx.Bucket(metaBucket)
		if meta == nil || len(meta.Get(versionKey)) != 8 || binary.BigEndian.Uint64(meta.Get(versionKey)) == 0 {
			return fmt.Errorf("%w, or not Larch's (it has no format version)", ErrDamaged)
		}
		version = binary.BigEndian.Uint64(meta.Get(versionKey))
		return nil
	})
	latest := uint64(len(migrations))
	switch {
	case err != nil || version == latest:
		return err
	case version > latest:
		return fmt.Errorf("%w (format %d; this one reads up to %d)", ErrNewerFormat, version, latest)
	}
	return db.Update(func(tx *bbolt.Tx) error {
		for _, step := range migrations[version:] {
			if err := step(tx); err != nil {
				return err
			}
		}
		meta, err := tx.CreateBucketIfNotExists(metaBucket)
		if err != nil {
			return err
		}
		return meta.Put(versionKey, binary.BigEndian.AppendUint64(nil, latest))
	})
}

// Buckets returns a migration that creates buckets.
func Buckets(names ...[]byte) Migration {
	return func(tx *bbolt.Tx) error {
		for _, name := range names {
			if _, err := tx.CreateBucket(name); err != nil {
				return fmt.Errorf("bucket %s: %w", name, err)
			}
		}
		return nil
	}
}

// LoadSaves returns what a core has saved in a bucket, sorted by key.
func LoadSaves(bucket *bbolt.Bucket) []core.Save {
	var saves []core.Save
	cursor := bucket.Cursor()
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		saves = append(saves, core.Save{Key: string(key), Value: slices.Clone(value)})
	}
	return saves
}

// ApplySaves writes what a core asks to save to a bucket.
func ApplySaves(bucket *bbolt.Bucket, saves []core.Save) error {
	for _, save := range saves {
		var err error
		if save.Value == nil {
			err = bucket.Delete([]byte(save.Key))
		} else {
			err = bucket.Put([]byte(save.Key), save.Value)
		}
		if err != nil {
			return fmt.Errorf("save %q: %w", save.Key, err)
		}
	}
	return nil
}
