package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"go.etcd.io/bbolt"
)

var things = []byte("things")

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// sample returns the bytes of a store of a few dozen pages, none of them free.
func sample(t testing.TB, migrations ...Migration) []byte {
	db := must(Open(filepath.Join(t.TempDir(), "a.db"), append([]Migration{func(tx *bbolt.Tx) error {
		bucket, err := tx.CreateBucket(things)
		for i := 0; i < 500 && err == nil; i++ {
			err = bucket.Put(fmt.Append(nil, "key ", i), bytes.Repeat([]byte{'v'}, 100))
		}
		return err
	}}, migrations...)...))
	defer db.Close()
	var content bytes.Buffer
	must(0, db.View(func(tx *bbolt.Tx) error { _, err := tx.WriteTo(&content); return err }))
	return content.Bytes()
}

// reopen opens a file with that content as format 1, and checks that it is left as it was.
func reopen(t *testing.T, path string, content []byte) error {
	t.Helper()
	must(0, os.WriteFile(path, content, 0o600))
	db, err := Open(path, Buckets(things))
	if err == nil {
		must(0, db.Close())
	}
	if !bytes.Equal(must(os.ReadFile(path)), content) {
		t.Errorf("the file was changed; Open said %v", err)
	}
	return err
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	if err := reopen(t, filepath.Join(t.TempDir(), "a.db"), sample(t, Buckets([]byte("later")))); !errors.Is(err, ErrNewerFormat) {
		t.Errorf("got %v", err)
	}
}

func TestDamageIsReportedUntouched(t *testing.T) {
	whole, page, path := sample(t), os.Getpagesize(), filepath.Join(t.TempDir(), "a.db")
	overwritten := func(from, to int, b byte) []byte {
		return slices.Concat(whole[:from], bytes.Repeat([]byte{b}, to-from), whole[to:])
	}
	// One path for all, so that a lock left behind by a panic would show.
	for what, content := range map[string][]byte{
		"empty": {}, "text": []byte("hello"), "half": whole[:len(whole)/2], "only its headers": whole[:2*page],
		"no headers": overwritten(0, 2*page, 0), "erased": overwritten(2*page, len(whole), 0xff),
		"zeroed": overwritten(2*page, len(whole), 0), "one page zeroed": overwritten(5*page, 6*page, 0),
		"wild offsets": overwritten(5*page+16, 6*page, 0x7f),
	} {
		if err := reopen(t, path, content); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), path) {
			t.Errorf("%s: got %v", what, err)
		}
	}
	for at := 0; at < len(whole); at += page {
		if binary.NativeEndian.Uint16(whole[at+8:]) == 1 { // a branch, here made its own first child
			looped := slices.Concat(whole[:at+24], whole[at:at+8], whole[at+32:])
			if err := reopen(t, path, looped); !errors.Is(err, ErrDamaged) {
				t.Errorf("a loop: got %v", err)
			}
		}
	}
	if err := reopen(t, path, whole); err != nil {
		t.Errorf("the whole store: %v", err)
	}
}

// bbolt believes this list: it asks for memory to hold it, and writes to the pages in it.
func TestDamagedFreeListIsReported(t *testing.T) {
	whole, page, path := sample(t), os.Getpagesize(), filepath.Join(t.TempDir(), "a.db")
	list := native.Uint64(whole[freeListAt:])
	at := int(list) * page
	count := native.Uint16(whole[at+countAt:])
	with := func(count, index uint16, id uint64) []byte {
		content := slices.Clone(whole)
		native.PutUint16(content[at+countAt:], count)
		native.PutUint64(content[at+headerBytes+8*int(index):], id)
		return content
	}
	for what, content := range map[string][]byte{
		"a header":          with(count+1, count, 1),
		"a page past all":   with(count+1, count, 1<<20),
		"its own page":      with(count+1, count, list),
		"terabytes of them": with(longList, 0, 1<<40),
		"another's number":  slices.Concat(whole[:at], native.AppendUint64(nil, list+1), whole[at+8:]),
	} {
		if err := reopen(t, path, content); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: got %v", what, err)
		}
	}
}

func TestDamageNeverPassesForANewStore(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.db")
	db, root := must(Open(path, Buckets(things))), 0
	must(0, db.View(func(tx *bbolt.Tx) error { root = int(tx.Cursor().Bucket().Root()); return nil }))
	must(0, db.Close())
	whole := must(os.ReadFile(path))
	emptied := slices.Clone(whole)
	native.PutUint16(emptied[root*os.Getpagesize()+countAt:], 0)
	format := func(version uint64) []byte { return binary.BigEndian.AppendUint64(slices.Clone(versionKey), version) }
	for what, content := range map[string][]byte{"no buckets": emptied, "format 0": bytes.ReplaceAll(whole, format(1), format(0))} {
		if err := reopen(t, path, content); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: got %v", what, err)
		}
	}
}

func TestRandomDamageNeverCrashes(t *testing.T) {
	whole, page, dir := sample(t), os.Getpagesize(), t.TempDir()
	random, noticed := rand.New(rand.NewPCG(1, 2)), 0
	for range 300 {
		content := slices.Clone(whole)
		content[random.IntN(len(whole)/page)*page+random.IntN(64)] ^= 1 << random.IntN(8) // where a page's structure is
		if err := reopen(t, filepath.Join(dir, "a.db"), content); errors.Is(err, ErrDamaged) {
			noticed++
		} else if err != nil {
			t.Errorf("got %v", err)
		}
	}
	if noticed == 0 {
		t.Error("no damage was noticed")
	}
}

func TestMigrationIsAllOrNothing(t *testing.T) {
	path, later := filepath.Join(t.TempDir(), "a.db"), []byte("later")
	must(0, os.WriteFile(path, sample(t), 0o600))
	if _, err := Open(path, Buckets(things), Buckets(later), Buckets(later)); err == nil {
		t.Fatal("a failing migration passed")
	}
	db := must(Open(path, Buckets(things), Buckets(later)))
	defer db.Close()
	must(0, db.View(func(tx *bbolt.Tx) error {
		if tx.Bucket(later) == nil || len(LoadSaves(tx.Bucket(things))) != 500 {
			t.Error("format 2 lacks its bucket, or the data of format 1")
		}
		return nil
	}))
}

func TestReadOrCreateHasOneWinner(t *testing.T) {
	path, contents := filepath.Join(t.TempDir(), "new", "secret"), make([]string, 8)
	var racers sync.WaitGroup
	for i := range contents {
		racers.Go(func() { contents[i] = string(must(ReadOrCreate(path, func() []byte { return fmt.Append(nil, i) }))) })
	}
	racers.Wait()
	if mode := must(os.Stat(path)).Mode(); len(slices.Compact(contents)) != 1 || mode != 0o600 || len(must(os.ReadDir(filepath.Dir(path)))) != 1 {
		t.Errorf("got %q, with mode %v", contents, mode)
	}
}
