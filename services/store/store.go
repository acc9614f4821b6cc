// Package store opens the services' bbolt files, each with a format version,
// and writes small files so that a power cut leaves them whole.
package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/larchmesh/larch/mesh/core"
)

const lockTimeout = 2 * time.Second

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
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: lockTimeout, FreelistType: bbolt.FreelistMapType})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("%s is in use: is another Larch running on this data folder?", path)
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	if err := migrate(db, migrations); err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", path, err), db.Close())
	}
	return db, nil
}

func migrate(db *bbolt.DB, migrations []Migration) error {
	var version uint64
	err := db.View(func(tx *bbolt.Tx) error {
		if first, _ := tx.Cursor().First(); first == nil {
			return nil
		}
		meta := tx.Bucket(metaBucket)
		if meta == nil || len(meta.Get(versionKey)) != 8 {
			return errors.New("it has no format version: it is damaged, or not Larch's")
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
