package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// WriteFile replaces a file, readable by its owner only, in one step.
func WriteFile(path string, data []byte) error { return writeVia(path, data, nil, os.Rename) }

// WriteForOwner is WriteFile for a file that root may write in a service's folder.
// It is the folder's owner's before it has its name, so that no power cut leaves
// the service a file that it cannot read.
func WriteForOwner(path string, data []byte) error { return writeVia(path, data, handOver, os.Rename) }

// ReadOrCreate returns a file's content, first making it from create if there is
// none. When processes race, all of them get the winner's content.
func ReadOrCreate(path string, create func() []byte) ([]byte, error) {
	return readOrCreate(path, create, nil)
}

// ReadOrCreateForOwner is ReadOrCreate with the owner that WriteForOwner gives.
func ReadOrCreateForOwner(path string, create func() []byte) ([]byte, error) {
	return readOrCreate(path, create, handOver)
}

func readOrCreate(path string, create func() []byte, prepare func(*os.File) error) ([]byte, error) {
	data, err := os.ReadFile(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return data, err
	}
	// Unlike a rename, a link never replaces.
	if err := writeVia(path, create(), prepare, os.Link); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	return os.ReadFile(path)
}

// handOver gives a file that root has made to its folder's owner.
func handOver(file *os.File) error {
	info, err := os.Stat(filepath.Dir(file.Name()))
	if err != nil {
		return err
	}
	if owner, ok := info.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 && owner.Uid != 0 {
		return file.Chown(int(owner.Uid), int(owner.Gid))
	}
	return nil
}

// writeVia writes a temporary file, prepares it if prepare is not nil, syncs it,
// and has place give it its name.
func writeVia(path string, data []byte, prepare func(*os.File) error, place func(from, to string) error) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(dir, "."+filepath.Base(path)+"-*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if _, err = file.Write(data); err == nil && prepare != nil {
		err = prepare(file)
	}
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := place(file.Name(), path); err != nil {
		return err
	}
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}
