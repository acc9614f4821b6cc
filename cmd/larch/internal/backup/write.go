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
func Save(ctx context.Context, home node.Home, version, path string, replace bool) (Manifest, error) {
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return Manifest{}, fmt.Errorf("%s is not a plain file: name the file to write", path)
	} else if err == nil && !replace {
		return Manifest{}, fmt.Errorf("%s exists already: choose another name, or add --force", path)
	}
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+"-*")
	if err != nil {
		return Manifest{}, fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err))
	}
	defer os.Remove(file.Name())
	manifest, err := Write(ctx, home, version, file)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return Manifest{}, err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return Manifest{}, err
	}
	return manifest, syncFolder(filepath.Dir(path))
}

// Write streams an archive of a node, which may be running or stopped.
func Write(ctx context.Context, home node.Home, version string, to io.Writer) (Manifest, error) {
	dir, err := home.Dir()
	if err != nil {
		return Manifest{}, err
	}
	w := &writer{ctx: ctx, zip: zip.NewWriter(to), manifest: Manifest{Format: format, Version: version, Created: time.Now().UTC().Truncate(time.Second)}}
	// routed's snapshot lasts as long as this takes, on a slow processor.
	w.zip.RegisterCompressor(zip.Deflate, func(out io.Writer) (io.WriteCloser, error) { return flate.NewWriter(out, flate.BestSpeed) })
	if err := w.addRouted(home, dir); err != nil {
		return Manifest{}, err
	}
	for _, name := range files {
		if !w.has(name) {
			if err := w.addSmall(dir, name); err != nil && !missing(err) {
				return Manifest{}, err
			}
		}
	}
	return w.manifest, w.close()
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

func (w *writer) addSmall(dir, name string) error {
	read := os.ReadFile
	if strings.HasSuffix(name, storeSuffix) {
		read = store.Read
	}
	data, err := read(filepath.Join(dir, name))
	if err == nil {
		err = w.begin(name)
	}
	if err == nil {
		_, err = w.Write(data)
	}
	return err
}

// addRouted copies routed's files under its lock, or asks routed if it has the lock.
func (w *writer) addRouted(home node.Home, dir string) error {
	file, err := claim(filepath.Join(dir, routedStore), syscall.LOCK_SH)
	switch {
	case errors.Is(err, errInUse), missing(err) && home.Addresses.Routed != "":
		return w.addSnapshot(home, dir)
	case missing(err):
		return fmt.Errorf("there is no node in %s: give its folder with --data", dir)
	case err != nil:
		return err
	}
	defer file.Close()
	if err := w.addSmall(dir, identityFile); err != nil {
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
