package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"go.etcd.io/bbolt"
)

// bbolt's file format 2, as far as a check needs it. Numbers are in the machine's
// own order.
const (
	// A page starts with its number (8 bytes), kind (2), count of entries (2) and
	// count of further pages (4).
	headerBytes              = 16
	kindAt, countAt, extraAt = 8, 10, 12
	branchKind, leafKind     = 1, 2
	// A branch's entry is its key's distance (4) and length (4), and a child page
	// (8). A leaf's is flags, the key's distance and length, and the value's length.
	entryBytes = 16
	isBucket   = 1
	// A bucket's value is its root page (8) and sequence (8). If it is small the
	// root is zero, and a leaf follows.
	bucketBytes = 16
	// Each of the first two pages names a transaction, and the page that lists the
	// free ones after it.
	freeListAt, transactionAt = 48, 64
	// That list is of page numbers (8). With this count, the first is the true count.
	freeListKind, longList = 16, 0xffff
)

var native = binary.NativeEndian

// A treeCheck sees that a store's pages form trees, and that nothing in them
// points outside its page.
type treeCheck struct {
	tx       *bbolt.Tx
	file     *os.File
	pageSize int64
	reached  map[uint64]bool
}

// freeList sees that the list of free pages fits its own, and names only pages
// that may be written.
func (c treeCheck) freeList() error {
	for header := range int64(2) {
		fields := make([]byte, transactionAt+8)
		if _, err := c.file.ReadAt(fields, header*c.pageSize); err != nil {
			return err
		}
		if int(native.Uint64(fields[transactionAt:])) != c.tx.ID() {
			continue
		}
		if err := c.freePages(native.Uint64(fields[freeListAt:])); err != nil {
			return err
		}
	}
	return nil
}

func (c treeCheck) freePages(list uint64) error {
	content, err := c.read(list)
	if err != nil {
		return err
	}
	count, ids := uint64(native.Uint16(content[countAt:])), content[headerBytes:]
	if count == longList {
		count, ids = native.Uint64(ids), ids[8:]
	}
	if native.Uint64(content) != list || native.Uint16(content[kindAt:]) != freeListKind || count > uint64(len(ids)/8) {
		return errors.New("its list of free pages is malformed")
	}
	pages, listEnd := uint64(c.tx.Size()/c.pageSize), list+uint64(int64(len(content))/c.pageSize)
	for i := range count {
		if id := native.Uint64(ids[8*i:]); id < 2 || id >= pages || id >= list && id < listEnd {
			return fmt.Errorf("page %d cannot be free", id)
		}
	}
	return nil
}

// read returns a page with those that continue it.
func (c treeCheck) read(id uint64) ([]byte, error) {
	pages := uint64(c.tx.Size() / c.pageSize)
	if id >= pages {
		return nil, fmt.Errorf("page %d is past the end", id)
	}
	content := make([]byte, c.pageSize)
	_, err := c.file.ReadAt(content, int64(id)*c.pageSize)
	switch extra := uint64(native.Uint32(content[extraAt:])); {
	case err != nil || extra == 0:
	case extra >= pages-id:
		err = fmt.Errorf("page %d runs past the end", id)
	default:
		content = make([]byte, int64(1+extra)*c.pageSize)
		_, err = c.file.ReadAt(content, int64(id)*c.pageSize)
	}
	return content, err
}

func (c treeCheck) page(id uint64) error {
	if c.reached[id] {
		return fmt.Errorf("page %d is in two places", id)
	}
	c.reached[id] = true
	content, err := c.read(id)
	if err != nil {
		return err
	}
	return c.entries(content, false)
}

var errMalformedPage = errors.New("a page is malformed")

func (c treeCheck) entries(page []byte, inline bool) error {
	if len(page) < headerBytes {
		return errMalformedPage
	}
	kind, count := native.Uint16(page[kindAt:]), int(native.Uint16(page[countAt:]))
	if kind != leafKind && (kind != branchKind || inline || count == 0) || headerBytes+count*entryBytes > len(page) {
		return errMalformedPage
	}
	for i := range count {
		entry := page[headerBytes+i*entryBytes:]
		field := func(n int) uint64 { return uint64(native.Uint32(entry[4*n:])) }
		var err error
		switch value, end := field(1)+field(2), field(1)+field(2)+field(3); {
		case kind == branchKind && field(0)+field(1) <= uint64(len(entry)):
			err = c.page(native.Uint64(entry[8:]))
		case kind == branchKind || end > uint64(len(entry)):
			err = errMalformedPage
		case field(0)&isBucket != 0:
			err = c.bucket(entry[value:end])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c treeCheck) bucket(value []byte) error {
	if len(value) < bucketBytes {
		return errMalformedPage
	}
	if root := native.Uint64(value); root != 0 {
		return c.page(root)
	}
	return c.entries(value[bucketBytes:], true)
}
