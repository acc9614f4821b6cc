package store

import (
	"errors"
	"fmt"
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
func check(tx *bbolt.Tx, file *os.File) error {
	info, err := file.Stat()
	switch {
	case err != nil:
		return err
	case info.Size() < tx.Size():
		return fmt.Errorf("%w (it is cut short: %d bytes of %d)", ErrDamaged, info.Size(), tx.Size())
	}
	trees := treeCheck{tx: tx, file: file, pageSize: int64(tx.DB().Info().PageSize), reached: make(map[uint64]bool)}
	if err := trees.freeList(); err != nil {
		return fmt.Errorf("%w (%w)", ErrDamaged, err)
	}
	if tx.Size() > fullCheckBytes {
		return nil
	}
	// Check trusts a page's length, follows loops, and runs on a goroutine of its
	// own, where a fault would end the process. So all that is ruled out first.
	if err := trees.page(uint64(tx.Cursor().Bucket().Root())); err != nil {
		return fmt.Errorf("%w (%w)", ErrDamaged, err)
	}
	for problem := range tx.Check() {
		if err == nil {
			err = fmt.Errorf("%w (%.200s)", ErrDamaged, problem.Error())
		}
	}
	return err
}
