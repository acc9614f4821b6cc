package store

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"runtime/debug"

	"go.etcd.io/bbolt"
)

// fullCheckBytes is the largest store whose every page is read at start. An SD
// card takes a few seconds for it.
const fullCheckBytes = 64 << 20

// ErrDamaged marks a store that is not as it was written.
var ErrDamaged = errors.New("the store is damaged")

// guard runs something that reads a store. bbolt trusts its pages: on a bad one
// it panics, or reads outside the file.
func guard(read func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w (%.200s)", ErrDamaged, fmt.Sprint(cause))
		}
	}()
	return read()
}

// check looks for damage to a store's structure.
func check(tx *bbolt.Tx) error {
	info, err := os.Stat(tx.DB().Path())
	switch {
	case err != nil:
		return err
	case info.Size() < tx.Size():
		return fmt.Errorf("%w (it is cut short: %d bytes of %d)", ErrDamaged, info.Size(), tx.Size())
	case tx.Size() > fullCheckBytes:
		return nil
	}
	// Check runs on a goroutine of its own, where a fault would end the process.
	// So every byte is first read here, under guard.
	touch(tx.Cursor().Bucket())
	for problem := range tx.Check() {
		if err == nil {
			err = fmt.Errorf("%w (%.200s)", ErrDamaged, problem.Error())
		}
	}
	return err
}

func touch(bucket *bbolt.Bucket) {
	cursor := bucket.Cursor()
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value)
		if value != nil {
			continue
		}
		if child := bucket.Bucket(key); child != nil {
			touch(child)
		}
	}
}
