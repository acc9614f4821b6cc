package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"go.etcd.io/bbolt"
)

// Each commit gives all keys the same new value, so a torn copy has two.
func TestReadIsWholeWhileTheStoreIsWritten(t *testing.T) {
	t.Parallel()
	dir, name := t.TempDir(), []byte("values")
	db := must(Open(filepath.Join(dir, "live.db"), Buckets(name)))
	defer db.Close()
	db.NoSync = true
	rewrite := func(value byte) {
		must(0, db.Update(func(tx *bbolt.Tx) (err error) {
			for key := range 200 {
				err = errors.Join(err, tx.Bucket(name).Put(fmt.Append(nil, key), bytes.Repeat([]byte{value}, 2000)))
			}
			return err
		}))
	}
	rewrite(0)
	var writer sync.WaitGroup
	done := make(chan struct{})
	writer.Go(func() {
		defer close(done)
		for i := range 150 {
			if rewrite(byte(i)); i%5 == 0 {
				time.Sleep(copyPause / 2)
			}
		}
	})
	defer writer.Wait()
	for path := filepath.Join(dir, "copy.db"); ; {
		must(0, os.WriteFile(path, must(Read(db.Path())), 0o600))
		must(0, Check(path))
		copied, values := must(Open(path, Buckets(name))), map[byte]int{}
		must(0, copied.View(func(tx *bbolt.Tx) error {
			return tx.Bucket(name).ForEach(func(_, value []byte) error { values[value[0]]++; return nil })
		}))
		if must(0, copied.Close()); len(values) != 1 {
			t.Fatalf("the copy mixes commits: %v", values)
		}
		select {
		case <-done:
			return
		default:
		}
	}
}
