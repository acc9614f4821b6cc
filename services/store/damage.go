package store

import (
	"encoding/binary"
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
func check(tx *bbolt.Tx, file *os.File) error {
	info, err := file.Stat()
	switch {
	case err != nil:
		return err
	case info.Size() < tx.Size():
		return fmt.Errorf("%w (it is cut short: %d bytes of %d)", ErrDamaged, info.Size(), tx.Size())
	case tx.Size() > fullCheckBytes:
		return nil
	}
	// Check trusts a page's length, follows loops, and runs on a goroutine of its
	// own, where a fault would end the process. So all that is ruled out first.
	reached, err := checkPages(tx, file)
	if err != nil {
		return err
	}
	if err := touch(tx.Cursor().Bucket(), reached); err != nil {
		return err
	}
	for problem := range tx.Check() {
		if err == nil {
			err = fmt.Errorf("%w (%.200s)", ErrDamaged, problem.Error())
		}
	}
	return err
}

// A pageSet holds the pages that something points to.
type pageSet map[uint64]bool

func (s pageSet) reach(id uint64) error {
	if s[id] {
		return fmt.Errorf("%w (page %d is in two places)", ErrDamaged, id)
	}
	s[id] = true
	return nil
}

// checkPages sees that every page ends within the store, and has only one parent.
func checkPages(tx *bbolt.Tx, file *os.File) (pageSet, error) {
	// In bbolt's file format 2, a branch has a header and then an entry for each
	// child: its key's distance and length, and its page's number.
	const firstPage, headerBytes, entryBytes, keyLengthAt, childAt = 2, 16, 16, 4, 8
	pageSize, reached := tx.DB().Info().PageSize, make(pageSet)
	pages := int(tx.Size() / int64(pageSize))
	for id := firstPage; id < pages; id++ {
		page, err := tx.Page(id)
		if err != nil {
			return nil, err
		}
		if page.Type == "free" {
			continue
		}
		if page.OverflowCount < 0 || page.OverflowCount >= pages-id || page.Type == "branch" && page.Count == 0 {
			return nil, fmt.Errorf("%w (page %d has an impossible size)", ErrDamaged, id)
		}
		if page.Type == "branch" {
			entries := make([]byte, page.Count*entryBytes)
			if _, err := file.ReadAt(entries, int64(id)*int64(pageSize)+headerBytes); err != nil {
				return nil, fmt.Errorf("%w (page %d: %w)", ErrDamaged, id, err)
			}
			for at := 0; at < len(entries); at += entryBytes {
				entry := entries[at:]
				keyEnd := int64(headerBytes+at) + int64(binary.NativeEndian.Uint32(entry)) + int64(binary.NativeEndian.Uint32(entry[keyLengthAt:]))
				if keyEnd > int64(1+page.OverflowCount)*int64(pageSize) {
					return nil, fmt.Errorf("%w (a key lies outside page %d)", ErrDamaged, id)
				}
				if err := reached.reach(binary.NativeEndian.Uint64(entry[childAt:])); err != nil {
					return nil, err
				}
			}
		}
		id += page.OverflowCount
	}
	return reached, nil
}

// touch reads every byte of a bucket and of those within it.
func touch(bucket *bbolt.Bucket, reached pageSet) error {
	if root := uint64(bucket.Root()); root != 0 { // a small bucket has no page of its own
		if err := reached.reach(root); err != nil {
			return err
		}
	}
	cursor := bucket.Cursor()
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value)
		if value != nil {
			continue
		}
		if child := bucket.Bucket(key); child != nil {
			if err := touch(child, reached); err != nil {
				return err
			}
		}
	}
	return nil
}
