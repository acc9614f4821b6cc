package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

const (
	stagingFolder = ".restoring"
	keptPrefix    = "replaced-"
)

// Restored says what a restore did.
type Restored struct {
	Manifest
	// Kept is the folder with the files that were replaced, if there were any.
	Kept string `json:"kept,omitempty"`
	// OtherIdentity means that those were another node's.
	OtherIdentity bool `json:"otherIdentity,omitempty"`
}

// Restore gives a stopped node, or a new folder, the files of an archive. It
// replaces nothing until all of the archive has been verified. One that is
// interrupted loses nothing, and can be run again.
func Restore(ctx context.Context, path, dir string) (r Restored, err error) {
	if _, err := os.Stat(path); err != nil {
		return r, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return r, err
	}
	// A whole node locks run, radiod the folder, and the others their stores.
	stores := slices.DeleteFunc(slices.Clone(files), func(name string) bool { return !strings.HasSuffix(name, storeSuffix) })
	for _, name := range append(stores, ".", "run") {
		switch lock, err := claim(filepath.Join(dir, name), syscall.LOCK_EX); {
		case err == nil:
			defer lock.Close()
		case errors.Is(err, errInUse):
			return r, fmt.Errorf("a node is running on %s: stop all of its services first", dir)
		case !missing(err):
			return r, err
		}
	}
	staging := filepath.Join(dir, stagingFolder)
	if err := errors.Join(os.RemoveAll(staging), os.Mkdir(staging, 0o700)); err != nil {
		return r, err
	}
	defer os.RemoveAll(staging)
	if r.Manifest, err = unpack(ctx, path, staging); err != nil {
		return r, fmt.Errorf("%w; nothing was changed", err)
	}
	former, _ := os.ReadFile(filepath.Join(dir, identityFile)) // there may be none
	identity, _ := os.ReadFile(filepath.Join(staging, identityFile))
	r.OtherIdentity = former != nil && !bytes.Equal(former, identity)
	if r.Kept, err = keep(dir); err != nil {
		return r, fmt.Errorf("cannot keep the present files: %w; nothing was changed", err)
	}
	if err := replace(staging, dir); err != nil {
		return r, fmt.Errorf("%w; the restore is unfinished: run it again before starting the node", err)
	}
	return r, nil
}

// keep links the node's files into a new folder. Moving them would leave a
// moment at which a power cut makes the node forget who it is.
func keep(dir string) (kept string, err error) {
	present := slices.DeleteFunc(slices.Clone(files), func(name string) bool {
		_, err := os.Lstat(filepath.Join(dir, name))
		return missing(err)
	})
	if len(present) == 0 {
		return "", nil
	}
	err = fs.ErrExist
	for number := 1; errors.Is(err, fs.ErrExist); number++ { // the date may be wrong, so it is no name
		kept = filepath.Join(dir, fmt.Sprint(keptPrefix, number))
		err = os.Mkdir(kept, 0o700)
	}
	if err != nil {
		return "", err
	}
	for _, name := range present {
		if err := os.Link(filepath.Join(dir, name), filepath.Join(kept, name)); err != nil {
			return "", errors.Join(err, os.RemoveAll(kept))
		}
	}
	return kept, errors.Join(handOver(kept, dir), syncFolder(kept), syncFolder(dir))
}

func replace(staging, dir string) error {
	for _, name := range files {
		from, to := filepath.Join(staging, name), filepath.Join(dir, name)
		_, err := os.Lstat(from)
		if missing(err) {
			err = os.RemoveAll(to)
		} else if err = handOver(from, dir); err == nil {
			err = os.Rename(from, to)
		}
		if err := errors.Join(err, syncFolder(dir)); err != nil {
			return err
		}
	}
	return nil
}

// handOver gives what root made to the data folder's owner, as whom the node runs.
func handOver(path, dir string) error {
	info, err := os.Stat(dir)
	if err != nil {
		return err
	}
	if owner, ok := info.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 {
		return os.Lchown(path, int(owner.Uid), int(owner.Gid))
	}
	return nil
}
