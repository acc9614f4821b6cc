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
func Check(ctx context.Context, path string) (Manifest, error) {
	dir, err := os.MkdirTemp("", "larch-check-")
	if err != nil {
		return Manifest{}, err
	}
	defer os.RemoveAll(dir)
	return unpack(ctx, path, dir)
}

// unpack fills an empty folder from an archive, and verifies all of it.
func unpack(ctx context.Context, path, dir string) (Manifest, error) {
	archive, err := zip.OpenReader(path)
	if _, system := errors.AsType[*fs.PathError](err); system {
		return Manifest{}, err
	} else if err != nil {
		return Manifest{}, fmt.Errorf("%s is not a Larch backup, or is cut short (%w)", path, err)
	}
	defer archive.Close()
	manifest, err := readManifest(&archive.Reader)
	if err != nil {
		return Manifest{}, fmt.Errorf("%s: %w", path, err)
	}
	for _, file := range manifest.Files {
		if err := errors.Join(ctx.Err(), extract(&archive.Reader, file, dir)); err != nil {
			return Manifest{}, fmt.Errorf("%s: %s: %w", path, file.Name, err)
		}
	}
	if err := routed.CheckFiles(dir); err != nil {
		return Manifest{}, fmt.Errorf("%s holds files that a node cannot start from: %s", path, strings.ReplaceAll(err.Error(), dir+"/", ""))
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
		if !slices.Contains(files, file.Name) {
			return manifest, fmt.Errorf("it holds %.64q, which is no file of a node in this release", file.Name)
		}
	}
	return manifest, nil
}

func extract(archive *zip.Reader, file File, dir string) error {
	entry, err := archive.Open(file.Name)
	if err != nil {
		return fmt.Errorf("it is damaged (%w)", err)
	}
	defer entry.Close()
	out, err := os.OpenFile(filepath.Join(dir, file.Name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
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
	case strings.HasSuffix(file.Name, storeSuffix) && file.Name != routedStore: // routed checks its own
		return store.Check(out.Name())
	}
	return nil
}
