package store

import (
	"errors"
	"io/fs"
	"os"
	"sync"
	"syscall"

	"go.etcd.io/bbolt"
)

// A reopenable is a store that opens for reading on a read-only disk, and for
// writing as soon as it can.
type reopenable struct {
	path       string
	migrations []Migration

	opened sync.RWMutex // held for writing while db is replaced
	db     *bbolt.DB
}

func openReopenable(path string, migrations []Migration) (*reopenable, error) {
	db, err := open(path, false, migrations)
	if errors.Is(err, syscall.EROFS) || errors.Is(err, fs.ErrPermission) {
		if readable, readErr := open(path, true, migrations); readErr == nil {
			db, err = readable, nil
		}
	}
	if err != nil {
		return nil, err
	}
	return &reopenable{path: path, migrations: migrations, db: db}, nil
}

// View reads the store. Damage comes back as ErrDamaged, not as a panic.
func (r *reopenable) View(read func(*bbolt.Tx) error) error {
	r.opened.RLock()
	defer r.opened.RUnlock()
	return guard(func() error { return r.db.View(read) })
}

// makeWritable reopens a store that was opened on a read-only disk. It is for one
// writer at a time.
func (r *reopenable) makeWritable() error {
	if !r.db.IsReadOnly() {
		return nil
	}
	file, err := os.OpenFile(r.path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	if err := file.Close(); err != nil {
		return err
	}
	if !r.opened.TryLock() { // a snapshot may take minutes, and the writer must not wait
		return errors.New("it is being read, and will be reopened shortly")
	}
	defer r.opened.Unlock()
	if err := r.db.Close(); err != nil {
		return err
	}
	db, err := open(r.path, false, r.migrations)
	if err == nil {
		r.db = db
	} else if db, readErr := open(r.path, true, r.migrations); readErr == nil {
		r.db = db
	}
	return err
}

// A DB runs transactions. A *Shared is one, and so is a *bbolt.DB.
type DB interface {
	View(func(*bbolt.Tx) error) error
	Update(func(*bbolt.Tx) error) error
}

// A Shared is the store of a service that runs no core. It is safe for concurrent use.
type Shared struct {
	*reopenable
	writing sync.Mutex
}

// OpenShared opens a store as Open does. On a read-only disk it opens for reading,
// and for writing at the first Update that finds the disk writable.
func OpenShared(path string, migrations ...Migration) (*Shared, error) {
	opened, err := openReopenable(path, migrations)
	if err != nil {
		return nil, err
	}
	return &Shared{reopenable: opened}, nil
}

// Update runs a transaction that writes.
func (s *Shared) Update(write func(*bbolt.Tx) error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if err := s.makeWritable(); err != nil {
		return err
	}
	return s.db.Update(write)
}

// Close closes the store, once the transactions under way have ended.
func (s *Shared) Close() error {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.db.Close()
}
