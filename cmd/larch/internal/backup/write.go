package backup

import (
	"archive/zip"
	"cmp"
	"compress/flate"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"google.golang.org/grpc/status"

	"github.com/larchmesh/larch/cmd/larch/internal/node"
	larchv1 "github.com/larchmesh/larch/proto/larch/v1"
	"github.com/larchmesh/larch/services/store"
)

// Save writes an archive of a node to a file for its owner alone, which appears
// only once it is whole. Unless replace is set, an existing file is refused.
func Save(ctx context.Context, n Node, version, path string, replace bool) (Manifest, error) {
	if _, err := n.layout(); err != nil { // it says more than a refusal of path would
		return Manifest{}, err
	}
	info, err := os.Lstat(path)
	exists := err == nil
	if exists && !info.Mode().IsRegular() {
		return Manifest{}, fmt.Errorf("%s is not a plain file: name the file to write", path)
	} else if exists && !replace {
		return Manifest{}, fmt.Errorf("%s exists already: choose another name, or add --force", path)
	}
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+"-*")
	if err != nil {
		return Manifest{}, fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err))
	}
	defer os.Remove(file.Name())
	manifest, err := Write(ctx, n, version, file)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return Manifest{}, err
	}
	if exists { // it may be the last good one
		if _, err := checkIn(ctx, Source{Name: file.Name()}, filepath.Dir(path)); err != nil {
			return Manifest{}, fmt.Errorf("%s was not replaced: %s", path, strings.ReplaceAll(err.Error(), file.Name(), "the new backup"))
		}
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return Manifest{}, err
	}
	return manifest, syncFolder(filepath.Dir(path))
}

// Write streams an archive of a node, which may be running or stopped.
func Write(ctx context.Context, n Node, version string, to io.Writer) (Manifest, error) {
	l, err := n.layout()
	if err != nil {
		return Manifest{}, err
	}
	w := &writer{ctx: ctx, zip: zip.NewWriter(to), manifest: Manifest{Format: format, Version: version, Created: time.Now().UTC().Truncate(time.Second)}}
	// routed's snapshot lasts as long as this takes, on a slow processor.
	w.zip.RegisterCompressor(zip.Deflate, func(out io.Writer) (io.WriteCloser, error) { return flate.NewWriter(out, flate.BestSpeed) })
	if err := checkStores(l); err != nil {
		return Manifest{}, err
	}
	if err := w.addRouted(n.Home, l); err != nil {
		return Manifest{}, err
	}
	for _, file := range files {
		if !w.has(file.name) {
			if err := w.addSmall(l.path(file.name)); err != nil && !missing(err) {
				return Manifest{}, err
			}
		}
	}
	return w.manifest, w.close()
}

// checkStores refuses damage that Restore would refuse. A store that is in use was
// checked by its service.
func checkStores(l layout) error {
	for _, file := range files {
		if !isStore(file.name) {
			continue
		}
		lock, err := claim(l.path(file.name), syscall.LOCK_SH)
		if err != nil {
			continue // copying it meets any other failure
		}
		if err := errors.Join(store.Check(lock.Name()), lock.Close()); err != nil {
			return fmt.Errorf("%s: %w, so a backup of it could not be restored", lock.Name(), err)
		}
	}
	return nil
}

// A writer adds to the file that was begun last.
type writer struct {
	ctx      context.Context
	zip      *zip.Writer
	manifest Manifest
	entry    io.Writer
	sum      hash.Hash
}

func (w *writer) has(name string) bool {
	return slices.ContainsFunc(w.manifest.Files, func(f File) bool { return f.Name == name })
}

func (w *writer) create(name string) (io.Writer, error) {
	header := &zip.FileHeader{Name: name, Method: zip.Deflate, Modified: w.manifest.Created}
	header.SetMode(0o600)
	return w.zip.CreateHeader(header)
}

func (w *writer) begin(name string) (err error) {
	w.sum = sha256.New()
	w.manifest.Files = append(w.manifest.Files, File{Name: name, SHA256: hex.EncodeToString(w.sum.Sum(nil))})
	w.entry, err = w.create(name)
	return err
}

func (w *writer) Write(data []byte) (int, error) {
	if err := w.ctx.Err(); err != nil {
		return 0, err
	}
	w.sum.Write(data)
	file := &w.manifest.Files[len(w.manifest.Files)-1]
	file.Bytes, file.SHA256 = file.Bytes+int64(len(data)), hex.EncodeToString(w.sum.Sum(nil))
	return w.entry.Write(data)
}

func (w *writer) close() error {
	entry, err := w.create(manifestName)
	if err != nil {
		return err
	}
	if err := json.NewEncoder(entry).Encode(w.manifest); err != nil {
		return err
	}
	return w.zip.Close()
}

func (w *writer) addSmall(path string) error {
	name, read := filepath.Base(path), os.ReadFile
	if isStore(name) {
		read = store.Read
	}
	data, err := read(path)
	if err == nil {
		err = w.begin(name)
	}
	if err == nil {
		_, err = w.Write(data)
	}
	return err
}

// addRouted copies routed's files under its lock, or asks routed if it has the lock.
func (w *writer) addRouted(home node.Home, l layout) error {
	file, err := claim(l.path(routedStore), syscall.LOCK_SH)
	switch {
	case errors.Is(err, errInUse), missing(err) && home.Addresses.Routed != "" && !l.perService:
		return w.addSnapshot(home, l.dir)
	case missing(err):
		return fmt.Errorf("there is no node in %s: give its folder with --data", l.folder(routedStore))
	case err != nil:
		return err
	}
	defer file.Close()
	if err := w.addSmall(l.path(identityFile)); err != nil {
		return fmt.Errorf("the node's identity: %w", err)
	}
	if err := w.begin(routedStore); err != nil {
		return err
	}
	_, err = io.Copy(w, file)
	return err
}

func (w *writer) addSnapshot(home node.Home, dir string) error {
	// Dial would make a missing secret, which routed cannot know.
	if _, err := os.Stat(cmp.Or(home.SecretFile, filepath.Join(dir, "secret"))); err != nil {
		return fmt.Errorf("the running node's secret: %w; use the --config or --secret-file that it runs with", err)
	}
	conn, err := home.Dial(node.Routed)
	if err != nil {
		return err
	}
	defer conn.Close()
	stream, err := larchv1.NewRoutedServiceClient(conn).Snapshot(w.ctx, &larchv1.SnapshotRequest{})
	for err == nil {
		var chunk *larchv1.SnapshotChunk
		if chunk, err = stream.Recv(); err != nil {
			break
		}
		if !w.has(chunk.GetFile()) {
			if err := w.begin(chunk.GetFile()); err != nil {
				return err
			}
		}
		if _, err := w.Write(chunk.GetData()); err != nil {
			return err
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return fmt.Errorf("routed gave no snapshot (%s): use the --config, or the --routed and --secret-file, that it runs with", status.Convert(err).Message())
}
