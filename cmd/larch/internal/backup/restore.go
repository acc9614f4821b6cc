package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

const (
	stagingFolder = ".restoring"
	keptPrefix    = "replaced-"
)

// Restored says what a restore did.
type Restored struct {
	Manifest
	// Kept is the folder with the files that were replaced, if there were any. With a
	// folder for each service, it has a * in place of the service.
	Kept string `json:"kept,omitempty"`
	// OtherIdentity means that those were another node's.
	OtherIdentity bool `json:"otherIdentity,omitempty"`
}

// Restore gives a stopped node, or a new folder, the files of an archive. It
// replaces nothing until all of the archive has been verified. One that is
// interrupted loses nothing, and can be run again.
func Restore(ctx context.Context, from Source, to Node) (r Restored, err error) {
	l, err := to.layout()
	if err != nil {
		return r, err
	}
	if _, err := os.Stat(from.Name); err != nil && from.Stream == nil {
		return r, err
	}
	if err := os.MkdirAll(l.dir, 0o700); err != nil {
		return r, err
	}
	for _, path := range l.locks() {
		switch lock, err := claim(path, syscall.LOCK_EX); {
		case err == nil:
			defer lock.Close()
		case errors.Is(err, errInUse):
			return r, fmt.Errorf("a node is running on %s: stop all of its services first", l.dir)
		case !missing(err):
			return r, err
		}
	}
	if err := l.each(stagingFolder, os.RemoveAll); err != nil {
		return r, err
	}
	defer func() { _ = l.each(stagingFolder, os.RemoveAll) }() // the next restore clears what is left
	if err = l.mkdir(stagingFolder); err == nil {
		r.Manifest, err = unpack(ctx, from, l)
	}
	if err != nil {
		return r, fmt.Errorf("%w; nothing was changed", err)
	}
	former, _ := os.ReadFile(l.path(identityFile)) // there may be none
	identity, _ := os.ReadFile(l.pathIn(stagingFolder, identityFile))
	r.OtherIdentity = former != nil && !bytes.Equal(former, identity)
	if r.Kept, err = keep(l); err != nil {
		return r, fmt.Errorf("cannot keep the present files: %w; nothing was changed", err)
	}
	if err := replace(l); err != nil {
		return r, fmt.Errorf("%w; the restore is unfinished: run it again before starting the node", err)
	}
	return r, nil
}

// locks returns what a running node holds: a whole one locks run, radiod its
// folder, and the others their stores.
func (l layout) locks() []string {
	paths := append(l.folders(), filepath.Join(l.dir, "run"))
	for _, file := range files {
		if isStore(file.name) {
			paths = append(paths, l.path(file.name))
		}
	}
	return paths
}

func absent(path string) bool {
	_, err := os.Lstat(path)
	return missing(err)
}

// keep links the node's files into a new subfolder. Moving them would leave a
// moment at which a power cut makes the node forget who it is.
func keep(l layout) (string, error) {
	present := slices.DeleteFunc(slices.Clone(files), func(file nodeFile) bool { return absent(l.path(file.name)) })
	if len(present) == 0 {
		return "", nil
	}
	kept := l.unusedSubfolder()
	err := l.mkdir(kept)
	for _, file := range present {
		if err == nil {
			err = os.Link(l.path(file.name), l.pathIn(kept, file.name))
		}
	}
	if err != nil {
		return "", errors.Join(err, l.each(kept, os.RemoveAll))
	}
	return l.describe(kept), l.each(kept, func(path string) error {
		return errors.Join(handOver(path, filepath.Dir(path)), syncFolder(path), syncFolder(filepath.Dir(path)))
	})
}

// unusedSubfolder goes by number, since the date may be wrong.
func (l layout) unusedSubfolder() string {
	for number := 1; ; number++ {
		name := fmt.Sprint(keptPrefix, number)
		if !slices.ContainsFunc(l.folders(), func(folder string) bool {
			_, err := os.Lstat(filepath.Join(folder, name))
			return err == nil
		}) {
			return name
		}
	}
}

func replace(l layout) error {
	for _, file := range files {
		from, to, folder := l.pathIn(stagingFolder, file.name), l.path(file.name), l.folder(file.name)
		var err error
		if absent(from) {
			err = os.RemoveAll(to)
		} else if err = handOver(from, folder); err == nil {
			err = os.Rename(from, to)
		}
		if err := errors.Join(err, syncFolder(folder)); err != nil {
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
