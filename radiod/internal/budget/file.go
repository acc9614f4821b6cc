package budget

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/larchmesh/larch/services/store"
)

// A Disk keeps the budget's two slots.
type Disk interface {
	// Read returns both slots, or fs.ErrNotExist if nothing was ever written.
	Read() ([]byte, error)
	// Write returns once a slot would survive a power cut. The first fills both.
	Write(slot int, data []byte) error
}

// A File is a Disk in the node's data folder. It is opened anew for each write,
// so that it works again as soon as the disk does.
type File struct {
	path string
	lock *os.File
}

// OpenFile claims a ledger for this process. It needs no writable disk.
func OpenFile(path string) (*File, error) {
	f := &File{path: path}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return f, nil //nolint:nilerr // the first Write reports it, and the radio can listen meanwhile
	}
	// The folder is locked, since the file may not exist yet.
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, errors.Join(fmt.Errorf("%s is in use: is another Larch running on this data folder?", path), folder.Close())
	}
	f.lock = folder
	return f, nil
}

// Read implements Disk.
func (f *File) Read() ([]byte, error) {
	file, err := os.Open(f.path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, 2*slotSize))
}

// Write implements Disk.
func (f *File) Write(slot int, data []byte) error {
	file, err := os.OpenFile(f.path, os.O_WRONLY, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return store.WriteFile(f.path, slices.Concat(data, data))
	}
	if err != nil {
		return err
	}
	_, err = file.WriteAt(data, int64(slot)*slotSize)
	return errors.Join(err, file.Sync(), file.Close())
}

// Close gives up the claim.
func (f *File) Close() {
	if f.lock != nil {
		f.lock.Close()
	}
}
