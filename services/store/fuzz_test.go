package store

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"go.etcd.io/bbolt"
)

// FuzzOpen overwrites part of a store, since a whole file is too large to mutate
// well. One that still opens is then read and written.
func FuzzOpen(f *testing.F) {
	path, log, migrations := filepath.Join(f.TempDir(), "a.db"), slog.New(slog.DiscardHandler), []Migration{Buckets(things)}
	must(0, os.WriteFile(path, sample(f), 0o600))
	k := must(OpenKeeper(path, "core", log, migrations...))
	k.Save(save("key", "value"))
	must(0, k.Close())
	whole, pageSize := must(os.ReadFile(path)), os.Getpagesize()
	whole = whole[:len(whole)-(len(whole)-len(bytes.TrimRight(whole, "\x00")))/pageSize*pageSize]
	for page := range len(whole) / pageSize {
		f.Add(uint8(page), uint16(countAt), whole[page*pageSize+countAt:][:64], false)
	}
	f.Add(uint8(3), uint16(100), []byte{1}, true)

	f.Fuzz(func(t *testing.T, page uint8, offset uint16, patch []byte, cut bool) {
		content, at := slices.Clone(whole), (int(page)*pageSize+int(offset)%pageSize)%len(whole)
		if end := at + copy(content[at:], patch); cut {
			content = content[:end]
		}
		must(0, os.WriteFile(path, content, 0o600))
		k, err := OpenKeeper(path, "core", log, migrations...)
		if err != nil {
			if !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNewerFormat) || !bytes.Equal(must(os.ReadFile(path)), content) {
				t.Errorf("got %v, want the store reported as damaged or newer, and untouched", err)
			}
			return
		}
		defer func() { must(0, k.Abandon()) }()
		if _, err := k.Saved(); err != nil && !errors.Is(err, ErrDamaged) {
			t.Errorf("reading: %v", err)
		}
		err = k.Commit(save("key", "later"), func(tx *bbolt.Tx) error { return tx.Bucket(things).Put([]byte("key 7"), make([]byte, 3*pageSize)) })
		if err != nil {
			return
		}
		err = k.View(func(tx *bbolt.Tx) error {
			if got := len(tx.Bucket(things).Get([]byte("key 7"))); got != 3*pageSize {
				t.Errorf("a write was accepted, and reads back as %d bytes", got)
			}
			return nil
		})
		if err != nil {
			t.Errorf("a write was accepted, and cannot be read: %v", err)
		}
	})
}
