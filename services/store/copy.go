package store

import (
	"bytes"
	"fmt"
	"os"
	"time"
)

const (
	copyAttempts = 100
	copyPause    = 20 * time.Millisecond
)

// Read returns the bytes of a small store as they were after one commit, while
// another process may have it open.
//
// bbolt commits by rewriting one of the first two pages, and until then touches
// no page that the previous commit uses. So whatever is read between two equal
// readings of those pages is whole.
func Read(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	// The first two pages are within this at any page size that Linux has.
	const headBytes = 2 * 64 << 10
	head := func() []byte {
		b := make([]byte, headBytes)
		n, _ := file.ReadAt(b, 0) // the file may be shorter, and ReadFile meets any other failure
		return b[:n]
	}
	for range copyAttempts {
		before := head()
		data, err := os.ReadFile(path)
		if err != nil || bytes.Equal(before, head()) {
			return data, err
		}
		time.Sleep(copyPause)
	}
	return nil, fmt.Errorf("%s changed during each of %d attempts to read it", path, copyAttempts)
}

// Check looks for damage to a store's structure, whatever its format.
func Check(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	db, err := openBolt(path, info.Size(), true)
	if err != nil {
		return err
	}
	return db.Close()
}
