package backup

import (
	"archive/zip"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/larchmesh/larch/routed"
	"github.com/larchmesh/larch/services/store"
)

// Check verifies an archive as Restore does, in the temporary folder.
func Check(ctx context.Context, from Source) (Manifest, error) { return checkIn(ctx, from, "") }

func checkIn(ctx context.Context, from Source, parent string) (Manifest, error) {
	dir, err := os.MkdirTemp(parent, ".larch-check-")
	if err != nil {
		return Manifest{}, err
	}
	defer os.RemoveAll(dir)
	l := layout{dir: dir}
	if err := l.mkdir(stagingFolder); err != nil {
		return Manifest{}, err
	}
	return unpack(ctx, from, l)
}

// unpack fills the empty staging folders from an archive, and verifies all of it.
func unpack(ctx context.Context, from Source, l layout) (Manifest, error) {
	routedDir := filepath.Dir(l.pathIn(stagingFolder, routedStore))
	file, err := from.open(ctx, routedDir)
	if err != nil {
		return Manifest{}, err
	}
	defer file.Close()
	archive, err := from.entries(file)
	if err != nil {
		return Manifest{}, err
	}
	manifest, err := readManifest(archive)
	if err != nil {
		return Manifest{}, fmt.Errorf("%s: %w", from.Name, err)
	}
	for _, file := range manifest.Files {
		if err := errors.Join(ctx.Err(), extract(archive, file, l.pathIn(stagingFolder, file.Name))); err != nil {
			return Manifest{}, fmt.Errorf("%s: %s: %w", from.Name, file.Name, err)
		}
	}
	if err := routed.CheckFiles(routedDir); err != nil {
		return Manifest{}, fmt.Errorf("%s holds files that a node cannot start from: %s", from.Name, strings.ReplaceAll(err.Error(), routedDir+"/", ""))
	}
	return manifest, nil
}

func readManifest(archive *zip.Reader) (manifest Manifest, err error) {
	entry, err := archive.Open(manifestName)
	if err != nil {
		return manifest, fmt.Errorf("not a Larch backup, or a damaged one (%w)", err)
	}
	defer entry.Close()
	text, err := io.ReadAll(io.LimitReader(entry, maxManifestBytes))
	if err == nil {
		err = json.Unmarshal(text, &manifest)
	}
	switch {
	case manifest.Format > format:
		return manifest, fmt.Errorf("%w (format %d; this one reads up to %d)", store.ErrNewerFormat, manifest.Format, format)
	case err != nil:
		return manifest, fmt.Errorf("its manifest is damaged (%w)", err)
	case manifest.Format < 1 || len(manifest.Files)+1 != len(archive.File):
		return manifest, errors.New("it is damaged: its entries are not those of its manifest")
	}
	for _, file := range manifest.Files {
		if !slices.ContainsFunc(files, func(f nodeFile) bool { return f.name == file.Name }) {
			return manifest, fmt.Errorf("it holds %.64q, which is no file of a node in this release", file.Name)
		}
	}
	return manifest, nil
}

func extract(archive *zip.Reader, file File, path string) error {
	entry, err := archive.Open(file.Name)
	if err != nil {
		return fmt.Errorf("it is damaged (%w)", err)
	}
	defer entry.Close()
	out, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	sum := sha256.New()
	size, err := io.Copy(io.MultiWriter(out, sum), io.LimitReader(entry, file.Bytes+1))
	if _, system := errors.AsType[*fs.PathError](err); err != nil && !system {
		err = fmt.Errorf("it is damaged (%w)", err)
	}
	switch err := errors.Join(err, out.Sync(), out.Close()); {
	case err != nil:
		return err
	case size != file.Bytes || hex.EncodeToString(sum.Sum(nil)) != file.SHA256:
		return errors.New("it is damaged (its checksum is not that of the manifest)")
	case isStore(file.Name) && file.Name != routedStore: // routed checks its own
		return store.Check(out.Name())
	}
	return nil
}
